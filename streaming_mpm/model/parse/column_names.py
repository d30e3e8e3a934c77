"""What the usual headings of a table's columns mean, in a file or in a data frame."""

import re
import unicodedata
from functools import lru_cache

_WORKERS = (
    "worker vehicle driver courier agent bus truck car taxi rider robot drone device employee "
    "technician staff person user unit asset tracker resource veh"
)
_TASKS = (
    "task job order stop site station customer request shift slot delivery depot location route"
)
_NODES = "node vertex"
_ENDS = ("to", "dropoff", "drop", "dest", "destination", "delivery", "customer", "end", "target")
_AXES = {"latitude": "latitude lat", "longitude": "longitude lon lng long", "x": "x", "y": "y"}


def _named(things: str) -> list[str]:
    """Return three ranks of names for a column, as in vehicle_id, vehicle and vehicle_name."""
    return [
        " ".join(thing + ending for thing in things.split() for ending in endings)
        for endings in (("id",), ("", "s", "no", "number", "code"), ("name", "label"))
    ]


def _timed(events: str) -> str:
    """Return the names for the time of an event, as in placed, placed_at and time_placed."""
    forms: tuple[str, ...] = (
        "{}",
        "{}at",
        "{}on",
        "{}time",
        "{}timestamp",
        "{}ts",
        "{}date",
        "{}datetime",
    )
    forms += ("time{}", "date{}")
    names = (form.format(event) for event in events.split() for form in forms)
    return " ".join(name for name in names if name not in _TASKS.split())


def _lasting(works: str) -> str:
    """Return the names for how long some work takes, as in service and service_minutes."""
    forms = ("duration", "seconds", "minutes", "hours")
    return " ".join(
        work + form
        for work in works.split()
        for form in (*forms, *(("", "time") if work.endswith(("service", "handling")) else ()))
    )


_USUAL = {
    "stage": [
        *_named("stage"),
        *_named("step period round tick frame timestep snapshot"),
        "week month wave batch",
    ],
    "time": [
        "timestamp datetime",
        "time t ts epoch unixtime when recordedat seconds minutes hours",
        "*timestamp *datetime *time *at",
    ],
    "date": ["date day", "*date"],
    "worker": [*_named("worker"), *_named(_WORKERS)],
    "task": [*_named("task"), *_named(_TASKS)],
    "first": ["u source src from node1 nodea id1 person1 persona origin left", "a i"],
    "second": ["v target dst to node2 nodeb id2 person2 personb destination right", "b j"],
    "cost": [
        "cost costs profit",
        "weight price score value benefit utility *cost *profit",
        "distance dist duration traveltime eta minutes seconds km metres meters w *distance",
    ],
    "id": [*_named(f"{_WORKERS} {_NODES} track object"), "id mmsi imei", "name label", "*id"],
    "site": [*_named(_TASKS), "id", "name label", "*id", "*name"],
    "latitude": ["latitude lat", "*latitude *lat"],
    "longitude": ["longitude lon lng long", "*longitude *lon *lng *long"],
    "x": ["x easting", "*x xcoord xcoordinate xpos"],
    "y": ["y northing", "*y ycoord ycoordinate ypos"],
    "z": ["z"],
    "node": _named(_NODES),
    "placed": [
        _timed("placed placement ordered order orderplaced requested request"),
        _timed("created creation received submitted booked posted release released"),
        _timed("start started opened") + " availablefrom validfrom activefrom",
    ],
    "ended": [
        _timed("end ended completed completion done finished delivered closed resolved")
        + " "
        + _timed("cancelled canceled expires expired expiry")
        + " until availableuntil validuntil validto activeuntil"
    ],
    "order": [*_named("order task job request delivery trip ride ticket"), "id", "name label"],
    "ready": [
        _timed("ready earliest prepared readyby") + " windowstart earlieststart notbefore",
        _timed("orderready foodready prepready pickupready readyforpickup"),
    ],
    "due": [_timed("due deadline latest dueby") + " windowend lateststart"],
    "expires": [_timed("expires expiry expire expiration")],
    "service": [_lasting("service pickupservice pickup handling"), _lasting("work") + " duration"],
    "to-service": [_lasting("toservice dropoffservice deliveryservice"), _lasting("dropoff")],
    "priority": ["priority prio urgency"],
    "skills": ["skills skill", "*skills *skill", "requires needs capabilities"],
    **{
        f"to-{role}": [" ".join(f"{end}{n} {n}{end}" for end in _ENDS for n in names.split())]
        for role, names in _AXES.items()
    },
    "from": [
        _timed("shiftstart shiftbegin") + " availablefrom",
        _timed("from start starts begin begins on login clockin"),
    ],
    "until": [
        _timed("shiftend") + " availableuntil",
        _timed("until to end ends off finish logout clockout"),
    ],
    "speed": ["speed speedkmh speedkph speedmph speedkm speedm speedms speedmps", "*speed"],
}
"""Each role has its usual names, from the best rank to the worst. A star stands for any words."""
_RANKS = {
    role: {name: rank for rank, names in reversed([*enumerate(ranks)]) for name in names.split()}
    for role, ranks in _USUAL.items()
}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|suma):?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((row|column|col|grand|overall) )?"
    r"(totals?|subtotal|sum|averages?|avg|mean|median|minimum|maximum|std|stdev|std dev)"
    r"( (costs?|price|profit|score|distance|time|km|min|eur|usd|(of|per) .+))?"
    r"|(min|max|best) (cost|price|profit|score|distance|time)|mittelwert|durchschnitt|moyenne"
)
_UNITS = frozenset("ms s sec min h utc local m km deg degrees dd wgs84 eur usd gbp".split())  # noqa: SIM905


def words(heading: str) -> tuple[str, ...]:
    """Split a heading into words, so that `Stop Lat`, `stop_lat` and `stopLat` are equal."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading[:200]))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def rank(heading: str, role: str) -> int | None:
    """Rank a heading as a name for `role`, from 0 (best), or return None. A unit may follow it."""
    whole, ending = _keys(heading[:200])
    return _RANKS[role].get(whole, _RANKS[role].get(ending))


@lru_cache(maxsize=4096)
def _keys(heading: str) -> tuple[str, str]:
    parts = words(re.sub(r"[(\[].*", "", heading))
    if len(parts) > 1 and parts[-1] in _UNITS:
        parts = parts[:-1]
    return "".join(parts), "*" + "".join(parts[-1:])


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def is_summary(label: str) -> bool:
    """Say whether a row's or a column's label plainly names a total or an average."""
    return is_total(label) or _SUMMARY.fullmatch(" ".join(words(label))) is not None

"""What each format makes of a message, and which formats and topics are refused."""

import gzip
import json
import random
import re

import pytest

from streaming_mpm import Limits, SettingsError, StageError
from streaming_mpm.dispatch.reports import read_report
from streaming_mpm.formats.codec import encode
from streaming_mpm.protocol.device_formats.sources import read_sources, source_of
from streaming_mpm.protocol.settings import FeedSettings
from tests.support.foreign import (
    MOMENT,
    errors,
    phone_location,
    robot_connection,
    robot_state,
    route,
    tracker_position,
)
from tests.support.fuzz import with_odd_value
from tests.support.shared import ROOT

SOURCES = read_sources(["hall=vda5050", "city=owntracks", "vans=traccar"], "mpm")
STATE = {2: "uagv/v2/acme/r1/state", 3: "vda5050/v3/acme/r1/state"}
CONNECTION, PHONE = "uagv/v2/acme/r1/connection", "owntracks/ann/phone"
PLACED = {"x": 1.5, "y": -2.0, "map": "hall", "time": MOMENT}


def heard(topic, message, sources=SOURCES):
    payload = message if isinstance(message, bytes) else encode(message, "json")
    report = source_of(topic, sources).read(topic, payload, len(payload), Limits())
    read_report(report.role, report.message or {})
    return report.id, report.message


@pytest.mark.parametrize("major", [2, 3])
@pytest.mark.parametrize(
    ("fields", "available"),
    [
        ({}, True),
        ({"nodeStates": route(5000)}, True),
        ({"errors": errors("WARNING", "URGENT", "CRITICAL")}, True),
        ({"errors": errors("WARNING", "FATAL")}, False),
        *(
            ({"operatingMode": mode}, False)
            for mode in ("SEMIAUTOMATIC", "MANUAL", "SERVICE", "TEACHIN", "STARTUP", "INTERVENED")
        ),
    ],
)
def test_a_robot_is_available_in_automatic_mode_with_no_fatal_error(major, fields, available):
    report = heard(STATE[major], robot_state(major, **fields))
    assert report == ("acme:r1", PLACED | {"available": available})


@pytest.mark.parametrize("major", [2, 3])
@pytest.mark.parametrize("fields", [{"x": None}, {"localised": False}])
def test_a_robot_that_does_not_know_where_it_is_gives_no_position(major, fields):
    report = heard(STATE[major], robot_state(major, **fields))
    assert report == ("acme:r1", {"time": MOMENT, "available": False})


@pytest.mark.parametrize(
    ("topic", "message", "expected"),
    [
        *(
            (CONNECTION, robot_connection(state), ("acme:r1", None))
            for state in ("CONNECTIONBROKEN", "CONNECTION_BROKEN", "OFFLINE", "HIBERNATING")
        ),
        (CONNECTION, robot_connection("ONLINE"), ("", {})),
        (PHONE, phone_location(tst=9), ("ann:phone", {"lat": 60.17, "lon": 24.94, "time": 9})),
        (PHONE, {"_type": "lwt", "tst": 1}, ("ann:phone", None)),
        (PHONE, phone_location() | {"_type": "waypoint"}, ("", {})),
        (PHONE, phone_location() | {"_type": "transition"}, ("", {})),
        (
            "positions",
            tracker_position("007"),
            ("007", {"lat": 60.18, "lon": 24.95, "time": "2026-05-04T08:00:00.000+0000"}),
        ),
        ("positions", tracker_position(lat=0, valid=False), ("", {})),
    ],
)
def test_other_messages_report_leave_or_say_nothing(topic, message, expected):
    assert heard(topic, message) == expected


@pytest.mark.parametrize(
    ("topic", "message", "words"),
    [
        (STATE[2], b"<state/>", "not valid JSON"),
        (STATE[2], robot_state(2, errors=None), "errors is missing"),
        (STATE[2], robot_state(2, floor=None), "agvPosition.mapId is missing"),
        (STATE[3], robot_state(3, localised="true"), "localized must be true or false"),
        (STATE[3], robot_state(3, x="left"), "must hold numbers"),
        (STATE[3], robot_state(3, floor="a" * 5000), "fields of a report, 4,096"),
        (STATE[3], robot_state(3, nodeStates=route(12_000)), "1,048,576"),
        (STATE[3], gzip.compress(b" " * 2**21), "1,048,576"),
        ("uagv/v2//r1/state", robot_state(2), "gives the id is empty"),
        (CONNECTION, robot_connection("ASLEEP"), "no rule for it: connectionState is 'ASLEEP'"),
        (PHONE, {"lat": 1, "lon": 2}, "_type is missing"),
        (PHONE, phone_location(tst=None), "tst is missing"),
        (PHONE, {"_type": "encrypted", "data": "AAAA"}, "encryption key"),
        ("positions", {"event": {}}, "position.valid is missing"),
        ("positions", tracker_position(None), "device.uniqueId is missing"),
        ("positions", tracker_position(["a"]), "must be the device's id"),
        ("positions", tracker_position("a" * 5000), "the device's id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_payload_is_refused_with_its_cause(topic, message, words):
    with pytest.raises(StageError, match=words):
        heard(topic, message)


def test_a_damaged_payload_raises_nothing_but_a_refusal():
    rng, refused = random.Random(0), 0
    sound = [(STATE[k], robot_state(k, errors=errors("FATAL"))) for k in STATE]
    sound += [(PHONE, phone_location()), ("positions", tracker_position())]
    for topic, message in rng.choices(sound, k=1500):
        try:
            heard(topic, encode(with_odd_value(rng, message), rng.choice(["json", "msgpack"])))
        except StageError:
            refused += 1
    assert 100 < refused < 1400


def test_only_states_and_connections_are_subscribed_to():
    assert [source.filter for source in read_sources(["a=vda5050@site/+/{serial}"], "mpm")] == [
        "site/+/+/state",
        "site/+/+/connection",
    ]
    assert source_of(f"{PHONE}/event", SOURCES) is source_of("uagv/v2/a/b/order", SOURCES) is None


def own(tmp_path, text, encoding="utf-8"):
    (tmp_path / "own.toml").write_bytes(text.encode(encoding))
    return read_sources([f"yard={tmp_path / 'own.toml'}"], "mpm")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_format_in_the_manual_does_what_it_says(tmp_path, encoding):
    page = (ROOT / "docs/device-formats.md").read_text()
    [text], (payload, report) = (
        re.findall(rf"```{k}\n(.*?)```", page, re.S) for k in ("toml", "json")
    )
    sources = own(tmp_path, text.replace("\n", "\r\n"), encoding)
    assert heard("fleet/bikes/b7/gps", payload.encode(), sources) == ("b7", json.loads(report))


def test_paths_reach_into_lists_and_dotted_keys_and_fill_nested_keys(tmp_path):
    sources = own(
        tmp_path,
        """
        topics = ["orders"]
        role = "task"
        id = "no"
        [[rule]]
        fields = {point = "stops.0.at", to.point = "stops.1.at?", skills = "items.kind"}
        [[rule]]
        fields = {meta.door = "door.code?"}
        """,
    )
    order = {"no": 12, "stops": [{"at": [1, 2]}], "items": [{"kind": "ice"}, {"kind": "keg"}]}
    report = {"point": [1, 2], "skills": ["ice", "keg"]}
    assert heard("orders", order, sources) == ("12", report)
    order |= {"stops": [{"at": [1, 2]}, {"at": [3, 4]}], "door.code": "A"}
    report |= {"to": {"point": [3, 4]}, "meta": {"door": "A"}}
    assert heard("orders", order, sources) == ("12", report)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("topics = [", "own.toml: Invalid value"),
        ('topic = "a/{b}"', "the nearest is 'topics'"),
        ('topics = "a/{b}"', "topics must be a list"),
        ('role = "robot"', "unknown role"),
        ("", r"at least one \[\[rule"),
        ("rule = [1]", "rule 1 must be a table"),
        ("[[rule]]", "has no topics"),
        ('[[rule]]\n[[rule]]\nfields = {alt = "a"}', "rule 2: fields: unknown key 'alt'"),
        ("[[rule]]\nfields = {x = 5}", "fields must hold strings"),
        ('[[rule]]\nset = {available = "no"}', "must be true or false"),
        ("[[rule]]\nset = {meta = 08:00:00}", "set.meta must hold"),
        ("[[rule]]\nwhen = {a = []}", "empty list"),
        ('[[rule]]\nleave = true\nfields = {x = "x"}', "either reports"),
    ],
)
def test_a_bad_format_is_refused_with_its_place(tmp_path, text, words):
    with pytest.raises(SettingsError, match=words):
        own(tmp_path, text)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("vda5050", "FEED=FORMAT"),
        ("a=traccar@", "FEED=FORMAT"),
        ("a/b=traccar", "feed name"),
        ("a=VDA-5050", "the nearest is 'vda5050'"),
        ("a=absent.toml", "No such file"),
        ("a=owntracks@owntracks/#", "each level must be"),
        ("a=owntracks@phones/id-{user}", "each level must be"),
        ("a=owntracks@owntracks/+/+", "needs a level such as"),
        ("a=traccar@positions/{id}", "takes the id from device.uniqueId"),
        ("a=owntracks@mpm/b/report/worker/{id}", "the feeds' own topics"),
        ("a=vda5050@+/v2/{maker}/{serial}", "the feeds' own topics"),
        ("a=owntracks b=owntracks@owntracks/ann/{device}", "overlap"),
    ],
)
def test_a_bad_setting_is_refused(settings, words):
    with pytest.raises(SettingsError, match=words):
        read_sources(settings.split(), "mpm")


@pytest.mark.parametrize("key", ["devices", "sources"])
def test_a_feeds_config_cannot_name_topics(key):
    with pytest.raises(SettingsError, match="unknown setting"):
        FeedSettings.layered({key: ["a=owntracks"]})

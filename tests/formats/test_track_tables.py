import random
from itertools import permutations

import pytest

from streaming_mpm.formats.source import Source
from streaming_mpm.formats.tables import tracks
from streaming_mpm.formats.tables.options import TableOptions
from tests.support.shared import shared_file, shared_stream

TRACKS = "time,id,lat,lon\n0,a,48.1,11.5\n0,b,48.2,11.5\n"


def test_the_raw_bus_file_gives_the_recorded_stream():
    notes = []
    options = TableOptions(every=120, stale=360, tasks=str(shared_file("tracks/stops.csv")))
    messages = Source(shared_file("tracks/buses.csv.gz"), options, notes.append).messages()
    morning = [message for message in messages if message["time"] >= "2017-03-21T12:00:00Z"]
    for ours, recorded in zip(morning[:60], shared_stream("buses-to-stops"), strict=True):
        for side, prefix in (("worker", "bus-"), ("task", "stop-")):
            ids, points = [prefix + name for name in ours[f"{side}s"]], ours[f"{side}_points"]
            assert dict(zip(ids, points.tolist(), strict=True)) == dict(
                zip(recorded[f"{side}s"], recorded[f"{side}_points"], strict=True)
            )
    assert [note.split(": ")[1] for note in notes if "read as" not in note] == [
        "dropped 3 rows with the position 0, 0 (the first on line 4479)"
    ]


@pytest.mark.parametrize("seed", range(25))
def test_each_stage_has_the_latest_fresh_positions(tables, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(tracks, "_BATCH_POINTS", rng.choice([1, 20, 1000]))
    every, stale = rng.choice([1, 7, 30]), rng.choice([1, 10, 60, 10_000])
    rows = [(rng.randint(-50, 200), rng.choice("abcde"), k % 3, k) for k in range(40)]
    rng.shuffle(rows)
    text = "t,id,x,y\n" + "".join("{},{},{},{}\n".format(*row) for row in rows)
    in_turn = sorted(rows, key=lambda row: (row[0], row[3]))
    ticks = [t for t in range(in_turn[0][0], in_turn[-1][0] + every) if t % every == 0]
    assert tables.positions(text, every=every, stale=stale) == {
        tick: {name: [x, y] for t, name, x, y in in_turn if tick - stale <= t <= tick}
        for tick in ticks
    }


@pytest.mark.parametrize(
    "spelling",
    [
        *("2024-03-21T13:05:00", "2024-03-21 13:05", "2024/03/21 13:05:00.000", "20240321130500"),
        *("20240321T130500", "21/03/2024 13:05", "3/21/2024 1:05 PM", "3/21/24 1:05:00\u202fp.m."),
        *("21.03.2024 13:05:00,0", "21-Mar-2024 13:05", '"March 21, 2024, 1:05 pm"'),
        *("Thu Mar 21 13:05:00 2024", "45372.5451388889", "2024-03-21T13:05:00Z"),
        *("2024-03-21T08:05:00-05:00", "2024-03-21 18:35:00 +0530", "21/Mar/2024:14:05:00 +0100"),
        *("Thu, 21 Mar 2024 13:05:00 GMT", "2024-03-21 13:05:00 UTC", "2024-03-21 14:05:00+01"),
        *("1711026300", "1711026300000", "1711026300000000000", "1.7110263E9"),
    ],
)
def test_every_spelling_of_a_time(tables, spelling):
    text = f"timestamp\tid\tx\ty\n{spelling}\ta\t1\t2\n"
    assert list(tables.positions(text, every=60, timezone="UTC")) == ["2024-03-21T13:05:00Z"]


@pytest.mark.parametrize(
    ("headings", "cells", "options", "times"),
    [
        ("date,time", ["2024-03-21,23:59", "2024-03-22,0:00"], {}, ["21T23:59:00", "22T00:00:00"]),
        ("time", ["01/02/2024 8:00", "13/02/2024 8:00"], {}, ["02-01T08:00:00", "02-13T08:00:00"]),
        ("time", ["01/02/2024"], {"date_order": "mdy"}, ["2024-01-02T00:00:00"]),
        (
            "time",
            ["2024-11-03T01:59-05:00", "2024-11-03T01:00-06:00"],
            {},
            ["06:59:00Z", "07:00:00Z"],
        ),
        ("time", ["2024-07-01 12:00"], {"timezone": "Europe/Berlin"}, ["T10:00:00Z"]),
        ("time", ["12:30 am", "12:30 pm"], {}, ["00:30:00", "12:30:00"]),
        ("time_ms", ["1500", "60000"], {}, ["1.5", "60"]),
        ("stage", ["1", "2"], {}, ["1", "2"]),
    ],
)
def test_without_every_each_common_time_is_a_stage(tables, headings, cells, options, times):
    text = f"{headings},id,x,y\n" + "".join(f"{cell},a,1,2\n" for cell in cells)
    found = tables.positions(text, **options)
    assert all(str(got).endswith(time) for got, time in zip(found, times, strict=True))


@pytest.mark.parametrize(
    "hours", [*permutations(["08:00Z", "11:00+02:00", "11:00"], 2), ("08:00Z", "09:00Z")]
)
def test_each_time_keeps_its_own_zone_whatever_comes_first(tables, hours):
    in_utc = {"08:00Z": 8, "09:00Z": 9, "11:00+02:00": 9, "11:00": 10}
    text = "time,id,x,y\n" + "".join(f"2024-03-21T{hour},a,1,2\n" for hour in hours)
    expected = sorted(f"2024-03-21T{in_utc[hour]:02}:00:00Z" for hour in hours)
    assert list(tables.positions(text, timezone="Europe/Berlin")) == expected


def test_dropped_rows_are_counted_aloud(tables):
    text = TRACKS + "0,c,0,0\n\n0,d,0.0,0\n0,e,,1\n0,f,91,181\n,g,1,1\n0,h,0,1\n0,a,48.0,11.5\n"
    assert tables.positions(text) == {0: {"a": [48.1, 11.5], "b": [48.2, 11.5], "h": [0, 1]}}
    assert [line.split(": ")[1] for line in tables.notes.splitlines() if "read as" not in line] == [
        "dropped 1 row with no position (line 7)",
        "dropped 2 rows with the position 0, 0 (the first on line 4)",
        "dropped 1 row with a latitude or longitude out of range (line 8)",
        "dropped 1 row with no id or no time (line 9)",
        "dropped 1 row whose id has another position at the same time (line 11)",
    ]


def test_a_stray_year_does_not_make_millions_of_stages(tables):
    text = "time,id,x,y\n1970-01-01 00:00,a,0,0\n2024-03-21 08:00,a,1,1\n"
    stages = tables.positions(text, every=60, stale=60)
    assert list(stages.values()) == [{"a": [0, 0]}, {"a": [0, 0]}, {}, {"a": [1, 1]}]
    assert "long silence before 1 row (line 3)" in tables.notes


def test_sites_have_their_own_dialect_and_share_the_flags(tables):
    text, sites = "wann,wer,p,q\n0,a,0,0\n", "Depots\nnr;p;q\n01;3,0;4\n02;30;40\n".encode("utf-16")
    columns = {"time": "wann", "id": "wer", "x": "p", "y": "q", "task": "nr"}
    options = {"tasks": sites, "columns": columns}
    assert tables.costs(text, **options) == [{("a", "01"): 5, ("a", "02"): 50}]
    assert tables.costs(text, **options, distance="manhattan", max_distance=9) == [{("a", "01"): 7}]


def test_degrees_are_measured_in_metres(tables):
    assert tables.costs(TRACKS.replace(",", ";").replace(".", ",")) == [
        {("a", "b"): pytest.approx(11_119.5, abs=0.1)}
    ]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,id,x,y\n01/02/2024,a,1,2", {}, "line 2, column 'time': '01/02/2024' could start"),
        ("time,id,x,y\n13/02/2024,a,1,2\n02/14/2024,a,1,2", {}, "line 3, column 'time'"),
        ("time,id,x,y\n2024-03-21T08:00Z,a,1,2\n2024-03-21T08:00,b,1,2", {}, "--timezone"),
        ("time,id,x,y\n2024-10-27 02:30,a,1,2", {"timezone": "Europe/Berlin"}, "twice or never"),
        ("time,id,x,y\n2024-03-21 08:00 CST,a,1,2", {}, "is not a date or a time"),
        ("time,id,x,y\nMarch 2024,a,1,2", {}, "is not a date or a time"),
        ("time,id,x,y\nnow,a,1,2", {}, "is not a date or a time"),
        ("time,id,x,y\n2024-03-21 08:00,a,1,2\nnow,a,1,2", {}, "line 3"),
        (TRACKS + "soon,c,1,1", {}, "line 4, column 'time': 'soon'"),
        (TRACKS + "0,c,north,1", {}, "line 4, column 'lat': 'north' is not a number"),
        ("time,id,lat,lon\n0,a,-97.7,30.2", {}, "swapped"),
        ("time,id,x,y\n1,a,1,2\n2,b,1,2\n3,c,1,2", {}, "--every 120s"),
        (TRACKS + "3600,c,1,1", {"every": 1e-3, "stale": 3600}, "choose a longer time"),
        ("time,bus_id,driver_id,x,y\n0,a,b,1,2", {}, "choose one with --id-column"),
        (TRACKS, {"tasks": "id,x,y\n1,2,3"}, "sites.csv: no column for the latitude"),
        (TRACKS, {"tasks": "id,lat,lon\n1,2,3\n1,2,4"}, "line 3, column 'id': '1' has another"),
    ],
)
def test_refusals_name_the_place_and_the_cause(tables, text, options, words):
    assert words in tables.refusal(text, **options)


def test_one_line_says_what_was_understood(tables):
    tables.stages("date,time,bus,speed,lat,lon\n2024-03-21,08:00,a,9,48.1,11.5")
    assert tables.notes.partition(": ")[2] == (
        "read as tracks: time 'date', 'time'; id 'bus'; latitude 'lat'; longitude 'lon'; "
        "ignored 'speed'\n"
    )


def test_a_row_counter_that_is_taken_for_the_id_gets_a_note(tables):
    text = "id,trip_id,t,lat,lon\n" + "".join(
        f"{k},t{k % 2},{60 * (k // 2)},{latitude},11.5\n"
        for k, latitude in enumerate([48.199, 48.101, 48.198, 48.102])
    )
    total = tables.total(text, 200, every=60, columns={"id": "trip_id"})
    assert total == pytest.approx(21_571.85, abs=0.01)
    assert "ever repeats" not in tables.notes
    tables.stages(text, every=60)
    assert "no id in 'id' ever repeats" in tables.notes


@pytest.mark.parametrize("heading", ["frame", "time"])
def test_members_may_turn_over(tables, heading):
    rows = "".join(f"{k},p{k},0,0\n{k},p{k + 1},3,4\n" for k in range(8))
    assert tables.total(f"{heading},id,x,y\n{rows}") == 47


def test_many_vehicles_on_their_own_clocks_have_no_common_times(tables):
    rows = "".join(f"{60 * k + van % 60},{van},0,0\n" for k in range(5) for van in range(200))
    assert "no common times" in tables.refusal("t,id,x,y\n" + rows)


def test_a_partly_filled_z_is_left_out(tables):
    frame = "ball,{0},50,50,0.4\nana,{0},10,10,\nbea,{0},13,14,n/a\ncy,{0},53,54,\n"
    text = "player,frame,x,y,z\n" + frame.format(0) + frame.format(1)
    assert tables.total(text, columns={"id": "player"}) == 20
    assert "left z out of every position, since it is empty in 6 rows" in tables.notes
    assert "ignored 'z'" in tables.notes


def test_a_stray_row_with_no_z_does_not_flatten_the_rest(tables):
    text = "t,id,x,y,z\n0,lost,1,1,\n" + "".join(f"0,{k},1,2,3\n" for k in range(200))
    assert tables.positions(text) == {0: {str(k): [1, 2, 3] for k in range(200)}}


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";", "   "])
def test_tracks_with_no_header(tables, separator):
    text = "0 1 0.0 0.0\n0 2 3.0 4.0\n10 1 1.0 0.0\n10 2 4.0 4.0\n".replace(" ", separator)
    assert "by position from 1" in tables.refusal(text)
    assert tables.total(text, columns={"time": "1", "id": "2", "x": "3", "y": "4"}) == 10
    assert "with no header: time column 1; id column 2" in tables.notes


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("11.5,48.1", "11.6,48.2", True),
        ("-122.4,37.8", "-74.0,40.7", True),
        ("-33.9,151.2", "-33.8,151.1", True),
        ("0.2,0.7", "0.3,0.9", False),
        ("10.5,60.2", "95.1,3.3", False),
        ("50,50", "53,54", False),
        ("691000.5,5334000.5", "691100.5,5334100.5", False),
    ],
)
def test_x_and_y_that_look_like_degrees_get_a_note(tables, first, second, expected):
    (stage,) = tables.source(f"t,id,x,y\n0,a,{first}\n0,b,{second}").messages()
    assert stage["distance"] == "euclidean"
    assert ("look like degrees" in tables.notes) == expected


def test_one_device_that_swaps_its_coordinates_gets_a_note(tables):
    tables.stages(TRACKS + "".join(f"0,{k},48.1,11.6\n" for k in range(20)) + "0,z,11.5,48.1")
    assert "look swapped in 1 row, far from the tracks (line 24)" in tables.notes

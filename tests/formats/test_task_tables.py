"""The table of --tasks."""

import pytest

from streaming_mpm import Engine


def vans(*times, heading="time"):
    return f"{heading},vehicle,lat,lon\n" + "".join(f"{t},van,48.14,11.57\n" for t in times)


def orders(headings, *cells):
    rows = (f"{name},{cell},48.15,11.5\n" for name, cell in zip("abc", cells, strict=False))
    return f"order,{headings},lat,lon\n" + "".join(rows)


def present(tables, tracks, tasks, **options):
    stages = tables.stages(tracks, tasks=tasks, **options)
    return ["".join(stage.form.right.values) for stage in stages]


DAY = "2024-03-04 "
VANS = vans(DAY + "08:00", DAY + "08:02", DAY + "08:04")


@pytest.mark.parametrize(
    "heading", ["placed_at", "Created", "orderTime", "placement_time", "Time placed", "timestamp"]
)
def test_a_task_exists_from_its_time_on(tables, heading):
    tasks = orders(heading, DAY + "08:02", DAY + "18:00", "")
    assert present(tables, VANS, tasks) == ["c", "ac", "ac"]
    assert f"only from '{heading}'; --no-task-times" in tables.notes
    assert "no stage falls within the times of 1 row (line 3)" in tables.notes
    assert present(tables, VANS, tasks, task_times=False) == ["abc"] * 3


@pytest.mark.parametrize(
    ("tracks", "tasks", "expected"),
    [
        (VANS, orders("start,end", f"{DAY}08:01,{DAY}08:04", f",{DAY}08:01"), ["b", "a", ""]),
        (
            VANS,
            orders("delivered_at,cancelled_at", f"{DAY}08:03,", f",{DAY}08:01"),
            ["ab", "a", ""],
        ),
        (VANS, orders("placed_at,ended_at", "08:01,", "7:00 AM,"), ["b", "ab", "ab"]),
        (VANS, orders("created", "2019-01-01T00:00Z"), ["a", "a", "a"]),
        (VANS, orders("date,time", f"{DAY},08:01", "2024-03-05,07:00"), ["", "a", "a"]),
        (VANS, orders("end_date,end_time", f"{DAY},08:01", "2024-03-05,07:00"), ["ab", "b", "b"]),
        (VANS, orders("end_date", DAY, "2024-03-03"), ["a", "a", "a"]),
        (vans("23:58", "00:02"), orders("placed", "23:50", "00:01"), ["a", "ab"]),
        (vans(1, 5, heading="minutes"), orders("placed", 3), ["", "a"]),
        (vans(0, 120), orders("placed (min)", 1.5, 3), ["", "a"]),
        (vans(0, 5), orders("done,created", "0,admin", "1,admin"), ["ab", "ab"]),
        (vans(0, 5, 9), "id,start,end,lat,lon\na,0,1,48,11\na,7,,48,11\n", ["a", "", "a"]),
        (VANS, f"depot,time,lat,lon\na,{DAY}18:00,48,11\n", ["a", "a", "a"]),
    ],
)
def test_the_times_of_tasks(tables, tracks, tasks, expected):
    assert present(tables, tracks, tasks) == expected


def test_a_stage_with_no_task_yet_is_answered(tables):
    engine = Engine(penalty=1)
    stages = tables.stages(VANS, tasks=orders("placed_at", DAY + "08:03"))
    assert [len(engine.push(stage)[0].pairs) for stage in stages] == [0, 0, 1]


def test_times_that_cannot_be_compared(tables):
    zoned = orders("placed_at", "2024-03-04T07:01Z")
    assert "give the other's with --timezone" in tables.refusal(VANS, tasks=zoned)
    assert present(tables, VANS, zoned, timezone="Europe/Berlin") == ["", "a", "a"]
    damaged = tables.refusal(VANS, tasks=orders("placed_at", DAY + "08:01", "soon"))
    assert "line 3, column 'placed_at': 'soon'" in damaged
    assert "--no-task-times" in damaged
    assert "write it as the tracks' times are" in tables.refusal(VANS, tasks=orders("placed", 12))
    assert present(tables, VANS, "depot,opened,lat,lon\na,01/02/2019,48,11") == ["a"] * 3
    assert "'opened' does not limit the tasks" in tables.notes


def test_ignored_columns_are_named(tables):
    tables.stages(VANS, tasks="name,lat,lon,capacity\nNorth,48.17,11.57,3\n")
    assert tables.notes.splitlines()[-1].endswith(
        "read as tasks: task 'name'; latitude 'lat'; longitude 'lon'; ignored 'capacity'"
    )


@pytest.mark.parametrize(
    ("tracks", "tasks", "note"),
    [
        (VANS, "id,lat,lon\na,11.5,48.1\nb,11.6,48.2", "longitude look swapped in 2 rows"),
        (VANS, "id,lat,lon\na,48.1,11.5\nb,11.6,48.2", "in 1 row, far from the tracks (line 3)"),
        ("t,id,x,y\n0,v,691000,5334000", "id,x,y\na,5335000,692000", "x and y look swapped"),
        ("t,id,lat,lon\n0,v,30.2,-97.7", "id,lat,lon\na,30.3,97.7", "a lost minus sign"),
        (VANS, "id,lat,lon\nBerlin,52.5,13.4\nRome,41.9,12.5", None),
        ("t,id,x,y\n0,v,0,10", "id,x,y\na,10,0", None),
    ],
)
def test_sites_that_look_misplaced_get_a_note(tables, tracks, tasks, note):
    tables.stages(tracks, tasks=tasks)
    others = [line for line in tables.notes.splitlines() if "read as" not in line]
    assert [note in line for line in others] == [True] * bool(note)


@pytest.mark.parametrize("tasks", ["id,x,y\na,3,4", "id,x,y,z\na,3,4,"])
def test_z_is_left_out_if_the_sites_lack_it(tables, tasks):
    assert tables.costs("t,id,x,y,z\n0,v,0,0,9", tasks=tasks) == [{("v", "a"): 5}]
    assert "left z out" in tables.notes


def test_the_positions_of_the_tracks_columns_do_not_reach_the_sites(tables):
    columns = {"time": "1", "id": "2", "x": "3", "y": "4"}
    costs = tables.costs("0 v 0 0\n", tasks="x,y,size,rank,id\n3,4,8,9,a", columns=columns)
    assert costs == [{("v", "a"): 5}]

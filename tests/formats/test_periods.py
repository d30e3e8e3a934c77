"""Stages and times that start again, or that take several columns."""

import random

import pytest

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def played(tables, headings, cells, **options):
    """The rows' positions in the file, in the order of their stages, with one row a stage."""
    rows = "".join(f"{cell},ann,{k},1\n" for k, cell in enumerate(cells))
    stages = tables.costs(f"{headings},worker,task,cost\n{rows}", **options)
    return [int(task) for ((_, task),) in stages]


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("year,week", ["2023,52", "2024,1", "2024,52"]),
        ("Week No,ISO Year", ["52,2023", "1,2024", "52,2024"]),
        ("year,week", ["2023,52", "2024,52"]),
        ("year,month", ["2023,Dec", "2024,Jan", "2024,Dec"]),
        ("year,quarter", ["2023,Q4", "2024,Q1", "2024,Q4"]),
        ("year,month,day", ["2023,12,31", "2024,1,1", "2024,1,2", "2024,2,1"]),
        ("month,week", ["1,4", "2,1", "2,4"]),
        ("week,day", ["1,Thu", "1,Fri", "2,Mon", "2,Thu"]),
        ("date,hour", ["2024-03-01,9", "2024-03-01,23", "2024-03-02,9"]),
        ("date,time", ["2024-03-01,930", "2024-03-02,800", "2024-03-02,930"]),
        ("date,period", ["2024-03-01,47", "2024-03-01,48", "2024-03-02,1"]),
        ("day,time", ["1,23:00", "2,01:00", "2,23:00"]),
        ("day,time", ["Mon,23:00", "Tue,01:00", "Tue,23:00"]),
        ("season,round", ["2023,2", "2024,1", "2024,2"]),
        ("round,season", ["2,2023", "1,2024", "2,2024"]),
        ("date,note,period", ["2024-03-01,x,48", "2024-03-02,x,1"]),
        ("month", ["Jan", "Feb", "Mar"]),
        ("period", ["january", "Feb.", "APRIL"]),
        ("day", ["Monday", "Tues", "Wed"]),
        ("month", ["Dec 2023", "Jan 2024", "February 2024", "Dec 2024"]),
        ("period", ["Q4 2023", "Q1 2024", "Q2 2024"]),
        ("week", ["2023-W52", "2024-W1", "2024-W10"]),
    ],
)
def test_periods_are_played_in_calendar_order_however_the_rows_are_sorted(tables, headings, cells):
    for seed in range(4):
        order = random.Random(seed).sample(range(len(cells)), len(cells))
        found = played(tables, headings, [cells[k] for k in order])
        assert [order[k] for k in found] == list(range(len(cells)))
    assert "start again" not in tables.notes


@pytest.mark.parametrize(
    ("headings", "cells", "note"),
    [
        ("month", ["Nov", "Dec", "Jan"], "the months in 'month' start again: took line 2"),
        ("month", MONTHS[3:] + MONTHS[:3], "start again"),
        ("day", ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"], "start again"),
        ("stage", ["week 51", "week 52", "week 1"], "the weeks in 'stage' start again"),
        ("time", ["23:30", "23:45", "0:00"], "the times in 'time' pass midnight"),
        ("year,month", ["2024,Dec", "2024,Jan"], "start again"),
        ("week,day", ["1,Sun", "1,Mon", "2,Sun"], "stage 'week', 'day'"),
        ("date,shift", ["2024-03-01,late", "2024-03-02,early", "2024-03-02,late"], "file's order"),
        ("stage", ["noon", "evening"], "in the file's order: 'noon', 'evening'"),
    ],
)
def test_a_file_in_order_stays_so_past_the_end_of_a_cycle(tables, headings, cells, note):
    assert played(tables, headings, cells) == list(range(len(cells)))
    assert note in tables.notes


def test_months_in_alphabetical_order_start_after_the_gap(tables):
    assert played(tables, "month", ["Dec", "Feb", "Jan", "Nov"]) == [3, 0, 2, 1]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("week", [51, 52, 1]),
        ("week", [1, 51, 52]),
        ("week", [*range(30, 53), *range(1, 30)]),
        ("month", [11, 12, 1, 2]),
        ("day", [30, 31, 1]),
        ("period", [11, 12, 1]),
        ("time", ["00:01", "23:58", "23:59"]),
    ],
)
def test_numbers_that_seem_to_start_again_get_a_note(tables, heading, cells):
    assert [cells[k] for k in played(tables, heading, cells)] == sorted(cells)
    assert f"in '{heading}' seem to" in tables.notes


@pytest.mark.parametrize(
    "cells", [[3, 1, 2], [1, 30], [202352, 202401], range(52, 0, -1), range(1, 80)]
)
def test_other_weeks_get_no_note(tables, cells):
    played(tables, "week", cells)
    assert "start again" not in tables.notes


def test_a_year_and_a_week(tables):
    text = "year,week,worker,task,cost\n2023,52,a,dock,1\n2024,1,a,gate,2\n2024,52,a,yard,5\n"
    assert tables.total(text) == 10
    assert [s.passthrough["time"] for s in tables.stages(text)] == ["2023 52", "2024 1", "2024 52"]
    assert len(tables.stages(text, columns={"stage": "week"})) == 2
    assert "ignored 'year'" in tables.notes


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("year,week", ["2023,7", "2024,8"]),
        ("date,stage", ["2024-03-01,7", "2024-03-02,7", "2024-03-02,8"]),
        ("stage,year", ["7,2019", "7,2001", "8,2005"]),
        ("week,date", ["7,2024-02-12", "7,2024-02-13", "8,2024-02-19"]),
    ],
)
def test_a_period_that_adds_nothing_leaves_the_stages_their_numbers(tables, headings, cells):
    rows = "".join(f"{cell},ann,{k},1\n" for k, cell in enumerate(cells))
    assert [s.number for s in tables.stages(f"{headings},worker,task,cost\n{rows}")] == [7, 8]


def test_a_matrix_takes_two_periods_unless_one_labels_its_rows(tables):
    assert tables.costs("year,week,worker,dock\n2024,1,ann,2\n2023,1,ann,1\n") == [
        {("ann", "dock"): 1},
        {("ann", "dock"): 2},
    ]
    text = "week,day,ann\n1,Mon,1\n1,Tue,2\n"
    assert tables.costs(text) == [{("Mon", "ann"): 1, ("Tue", "ann"): 2}]


def track_times(tables, rows, headings="time", **options):
    text = f"{headings},id,x,y\n" + "".join(f"{when},{who},1,2\n" for when, who in rows)
    return list(tables.positions(text, **options))


@pytest.mark.parametrize("seed", range(6))
def test_tracks_pass_midnight(tables, seed):
    rows = [(time, "a") for time in ("23:58:00", "23:59:00", "00:01:00", "00:03:00")]
    if seed:
        rows = random.Random(seed).sample([*rows, ("11:59 PM", "b"), ("12:02 AM", "c")], 6)
    assert track_times(tables, rows, every=120) == ["23:58:00", "00:00:00", "00:02:00", "00:04:00"]
    assert "pass midnight" in tables.notes


@pytest.mark.parametrize("hours", [[*range(16, 24), *range(10)], [1, 23], range(6, 23)])
def test_a_shift_that_is_listed_vehicle_by_vehicle_keeps_its_order(tables, hours):
    rows = [(f"{hour}:00", who) for who in "abc" for hour in hours]
    assert track_times(tables, rows) == [f"{hour:02}:00:00" for hour in hours]


@pytest.mark.parametrize(
    ("times", "note"),
    [
        ([f"{hour % 24}:00" for hour in range(40)], "seem to pass midnight"),
        ([86_380, 86_390, 0, 10], "seem to start again"),
        ([0, 1, 2, 3, 0, 1, 2], "seem to start again"),
    ],
)
def test_tracks_whose_clock_starts_again_get_a_note(tables, times, note):
    track_times(tables, [(time, "a") for time in times])
    assert note in tables.notes


@pytest.mark.parametrize(
    ("headings", "columns"),
    [("half,frame", {}), ("day,t", {}), ("period,frame", {"stage": "period,frame"})],
)
def test_tracks_take_their_time_from_two_columns(tables, headings, columns):
    rows = [("2,0", "a"), ("1,5", "a"), ("1,0", "a")]
    assert track_times(tables, rows, headings, columns=columns) == ["1 0", "1 5", "2 0"]
    text = f"{headings},id,x,y\n2,0,a,1,2\n1,5,a,1,2\n"
    assert "the time is split over" in tables.refusal(text, columns=columns, every=5)

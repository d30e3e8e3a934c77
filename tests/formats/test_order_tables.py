"""The tables of orders and of workers that `simulate` reads."""

import pytest

from streaming_mpm import Limits, StageError
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.formats.tables.orders import read_day

HOUR, DAY, MARCH_4 = 3600, 86_400, 1_709_510_400
ORDER, WORKER = "order,placed_at,x,y\no1,60,1,2\n", "worker,x,y\nann,0,0\n"


@pytest.fixture
def read(tmp_path):
    def read(orders=ORDER, workers=WORKER, unit="", **options):
        paths = [tmp_path / "orders.csv", tmp_path / "workers.csv"]
        for path, text in zip(paths, (orders, workers), strict=True):
            path.write_text(text, encoding="utf-8")
        read.notes = []
        return read_day(
            *map(str, paths), TableOptions(**options), Limits(), read.notes.append, unit
        )

    return read


def test_a_spreadsheet_export_with_its_own_headings(read):
    [order], [shift] = read(
        "Monday's orders\n\nOrder No;Customer ID;Created;Ready Time;Deadline;Pickup Lat;Pickup Lng;"
        "Dropoff Lat;Dropoff Lng;Service (min);Required Skills;Priority\n"
        "17;c9;04.03.2024 08:00;08:10;04.03.2024 09:00;48,1;11,5;48,2;11,6;2,5;Van, Cafe\u0301;1\n",
        "Driver,Latitude,Longitude,Shift Start,Shift End,Speed (km/h),Skills\n"
        "ann,48,11,07:00,15:00,18,caf\xe9|van\n",
        date_order="dmy",
    )
    placed, skills = MARCH_4 + 8 * HOUR, ("caf\xe9", "van")
    assert order[:2] == ("17", placed)
    assert order.report == {
        **{"lat": 48.1, "lon": 11.5, "to": {"lat": 48.2, "lon": 11.6}, "skills": skills},
        **{"ready_at": placed + 600, "due": placed + HOUR, "service": 150, "priority": 1},
    }
    assert shift[:2] == ("ann", placed - HOUR)
    assert shift.report == {
        "lat": 48,
        "lon": 11,
        "skills": skills,
        "speed": 5,
        "until": placed + 7 * HOUR,
    }
    assert "ignored 'Customer ID'" in read.notes[0]


def test_decimal_commas_elsewhere_make_a_point_group_thousands(read):
    [order], _ = read("placed;x;y;service\n1.250;0,5;2;3.000\n")
    assert (order.time, order.report["service"]) == (1250, 3000)


def test_a_lone_position_is_the_order_s_whatever_it_is_called(read):
    [order], _ = read("time,delivery_x,delivery_y\n5,1,2\n")
    assert order == ("line 2", 5, {"x": 1, "y": 2, "skills": ()})


@pytest.mark.parametrize(
    ("heading", "unit", "wanted"),
    [
        ("placed", "", (10, 12, 3, 5)),
        ("placed_min", "", (600, 720, 3, 300)),
        ("placed", "min", (600, 720, 180, 300)),
    ],
)
def test_the_unit_of_plain_numbers(read, heading, unit, wanted):
    [order], [shift] = read(
        f"{heading},ready,service,x,y\n10,12,3,1,2\n", "x,y,from\n0,0,5\n", unit
    )
    assert (order.time, order.report["ready_at"], order.report["service"], shift.time) == wanted
    assert any("took 'service' for seconds" in note for note in read.notes) == (not unit)


@pytest.mark.parametrize(
    ("orders", "midnight"),
    [
        ("placed,ready,x,y\n23:50,00:05,1,2\n00:10,00:05,1,2\n", 0),
        (
            "order_date,order_time,ready,x,y\n2024-03-04,23:50,00:05,1,2\n2024-03-05,00:10,00:05,1,2\n",
            MARCH_4,
        ),
    ],
)
def test_a_night_passes_midnight(read, orders, midnight):
    orders, shifts = read(orders, "id,x,y,from,until\nann,0,0,22:00,02:00\n")
    end = midnight + DAY
    assert [(o.time - end, o.report["ready_at"] - end) for o in orders] == [(-600, 300), (600, 300)]
    assert (shifts[0].time - end, shifts[0].report["until"] - end) == (-2 * HOUR, 2 * HOUR)


def test_shifts_by_the_clock_are_worked_on_every_day(read):
    orders = "placed,x,y\n2024-03-04 09:00,1,2\n2024-03-06 09:00,1,2\n"
    _, shifts = read(orders, "id,x,y,from,until\nann,0,0,08:00,12:00\nbo,0,0,10:00,\n")
    hours = [(shift.id, (shift.time - MARCH_4) / HOUR) for shift in shifts]
    assert hours == [("ann", 8), ("bo", 10), ("ann", 32), ("ann", 56)]


def test_rows_that_cannot_be_played_are_counted(read):
    orders, _ = read(
        "id,placed,x,y,to_x,to_y,skills\na,1,1,2,,,van\nb,,1,2,,,\nc,1,,,,,\nd,1,1,2,3,,\na,1,1,2,,,van\n"
    )
    assert [order.id for order in orders] == ["a"]
    notes = "\n".join(read.notes)
    for words in (
        "placing (line 3)",
        "position (line 4)",
        "position (line 5)",
        "one (line 6)",
        "'van'",
    ):
        assert words in notes


def test_a_flag_names_a_column_in_either_table(read):
    columns = {"placed": "eingang", "x": "ost", "skills": "kann"}
    [order], [shift] = read("eingang,ost,y\n7,1,2\n", "x,y,kann\n0,0,van\n", columns=columns)
    assert (order.time, order.report["x"], shift.report["skills"]) == (7, 1, ("van",))
    with pytest.raises(StageError, match="--skills-column: neither table"):
        read(columns={"skills": "kann"})


@pytest.mark.parametrize(
    ("orders", "workers", "words"),
    [
        ("order,x,y\no1,1,2\n", WORKER, "orders.csv: .*--placed-column"),
        (ORDER, "id,lat,lon\nann,1,2\n", "workers.csv: .*--x-column"),
        (ORDER + "o1,61,1,2\n", WORKER, "line 3: 'o1' is also on line 2"),
        ("placed,x,y,to_x\n1,1,2,3\n", WORKER, "--to-y-column"),
        (
            "placed,x,y,service\n1,1,2,5:00\n",
            WORKER,
            "line 2, column 'service': .*hours or minutes",
        ),
        ("placed,x,y,service\n1,1,2,-5\n", WORKER, "not a length of time"),
        ("placed;x;y\n950;1;2\n1.250;1;2\n", WORKER, "line 3, .*--decimal"),
        (ORDER, "x,y,from\n0,0,08:00\n", "times of day, but orders are placed at plain numbers"),
        ("placed,x,y\n2024-03-04T08:00Z,1,2\n", "x,y,from\n0,0,2024-03-04 08:00\n", "--timezone"),
        (ORDER, "x,y,from,until\n0,0,9,8\n", "must begin before it ends"),
        (ORDER, "x,y,speed\n0,0,0\n", "above 0"),
    ],
)
def test_refusals_name_the_place(read, orders, workers, words):
    with pytest.raises(StageError, match=words):
        read(orders, workers)


@pytest.mark.parametrize(
    ("place", "words"),
    [("13.4,52.5", "look swapped"), ("-52.5,13.4", "minus sign")],
)
def test_workers_who_are_far_from_the_orders_get_a_note(read, place, words):
    read("time,lat,lon\n5,52.5,13.4\n", f"name,lat,lon\nann,{place}\n")
    assert words in read.notes[-1]
    assert "from the orders" in read.notes[-1]


def test_a_kind_of_vehicle_is_no_id_beside_a_name(read):
    _, shifts = read(workers="Name,Vehicle,x,y\nann,bike,0,0\nbo,bike,1,1\n")
    assert [shift.id for shift in shifts] == ["ann", "bo"]
    with pytest.raises(StageError, match=r"'bike' is also on line 2.*--id-column"):
        read(workers="Vehicle,x,y\nbike,0,0\nbike,1,1\n")


@pytest.mark.parametrize("heading", ["Prep ready", "food_ready_time", "Order Ready At"])
def test_other_names_for_the_ready_time(read, heading):
    [order], _ = read(f"placed,{heading},x,y\n5,65,1,2\n")
    assert (order.time, order.report["ready_at"]) == (5, 65)

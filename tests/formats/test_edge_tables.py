import gzip

import pytest

HEADER = "stage,worker,task,cost"
ROWS = ["0,Zoë,dock,1200.5", "0,007,dock,-2.25", "0,NA,gate,0", "1,007,gate,4"]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
COSTS = [{("Zoë", "dock"): 1200.5, ("007", "dock"): -2.25, ("NA", "gate"): 0}, {("007", "gate"): 4}]
SEMICOLONS = CLEAN.replace(",", ";")


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "accents apart": CLEAN.replace("ë", "e\u0308"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,,\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", "   ", ", ", " ; ")},
    "declared separator": "sep=;\n" + SEMICOLONS,
    "decimal comma": SEMICOLONS.replace(".", ","),
    "decimal comma in quotes": CLEAN.replace("1200.5", '"1200,5"').replace("-2.25", '"-2,25"'),
    "thousands with points": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "thousands with commas": CLEAN.replace("1200.5", '"$1,200.50"'),
    "thousands with spaces": CLEAN.replace("1200", "1\u202f200"),
    **{
        minus: CLEAN.replace("-2.25", minus)
        for minus in ("\u22122.25", "(2.25)", "2.25-", "-225E-2")
    },
    "stages with a point": CLEAN.replace("\n1,", "\n1.0,"),
    "quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "other names": CLEAN.replace(HEADER, "Step,Driver ID,orderId,Distance (km)"),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "title": "Cost by stage, worker and task\nExported,2024-03-21\n\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("\n1,", "\n# next, stage one\n1,"),
    "units": CLEAN.replace(HEADER, HEADER + "\n,,,[km]"),
    "totals": CLEAN + "Total,,,1202.25\n\n",
    "row count": CLEAN + "(4 rows)\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "joined files": CLEAN.replace("\n1,", f"\n\ufeff{HEADER}\n1,"),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "repeated row": CLEAN + ROWS[0],
    "columns reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "trailing separator": each_line(lambda line: line + ","),
    "index column": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "other text in another script": each_line(lambda line: line + ",@")
    .encode()
    .replace(b"@", b"\xc4\xf3\xed"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_stages(tables, name):
    assert tables.costs(SAVED[name]) == COSTS


def test_the_order_of_rows_does_not_reach_the_stages(tables):
    stages = [[s.to_dict() for s in tables.stages(SAVED[name])] for name in ("clean", "unsorted")]
    assert stages[0] == stages[1]


def test_ids_stay_text(tables):
    ids = ["007", "7", "1e5", "1.0", "NaN", "null", "True", "#12", "=A1", "a, b", "x\ny", "z" * 99]
    text = "worker,task,cost\n" + "w,t,1\n" * 200 + "".join(f'"{name}",t,1\n' for name in ids)
    assert set(tables.stages(text)[0].form.left.values) == {"w", *ids}


def test_guesses_are_said_aloud(tables):
    tables.costs(SAVED["cp1252"] + b"1,007,Gate,5\nTotal,,,9")
    assert "read 'Zoë' as Windows-1252" in tables.notes
    assert "'Gate' and 'gate' look alike" in tables.notes
    assert "skipped the last row" in tables.notes
    assert tables.costs("q,worker,task,cost\n1,a,x,1\nsum,b,x,2") == [
        {("a", "x"): 1, ("b", "x"): 2}
    ]
    assert "read all rows as one stage" in tables.notes


def test_flags_settle_what_the_file_cannot(tables):
    text = 'когда;кто;что;сколько\n5;Юля;док;"1,250"\n'.encode("cp1251")
    columns = {"stage": "КОГДА", "worker": "кто", "task": "что", "cost": "сколько"}
    costs = tables.costs(text, charset="cp1251", columns=columns, decimal=".")
    assert costs == [{("Юля", "док"): 1250}]


def test_rows_without_a_cost_list_vertices(tables):
    text = f"{HEADER}\n0,a,x,1\n0,b,x,\n0,c,,\n0,,y,n/a\n0,a,z,inf\n"
    (stage,) = tables.stages(text)
    assert (stage.form.left.values, stage.form.right.values) == (("a", "b", "c"), ("x", "y", "z"))
    assert tables.costs(text) == [{("a", "x"): 1}]
    assert "forbade the pairs of 1 row with no cost (line 3)" in tables.notes


@pytest.mark.parametrize(
    ("names", "general", "two_sided"),
    [
        ("u,v", None, False),
        ("u,v", False, True),
        ("worker,task", None, True),
        ("worker,task", True, False),
    ],
)
def test_the_names_of_the_ends_tell_the_kind_of_graph(tables, names, general, two_sided):
    (stage,) = tables.stages(f"{names},weight\na,b,1\nb,c,2\n", general=general)
    assert stage.form.graph.two_sided == two_sided


@pytest.mark.parametrize(
    ("cells", "numbers", "times"),
    [
        (["10", "9"], [9, 10], [None, None]),
        (["0.5", "0.25"], [0, 1], [0.25, 0.5]),
        (["week 10", "week 9"], [0, 1], ["week 9", "week 10"]),
        (["1.4.2024", "21.3.2024"], [0, 1], ["2024-03-21T00:00:00", "2024-04-01T00:00:00"]),
        (["10:00", "9:30"], [0, 1], ["09:30:00", "10:00:00"]),
        (["noon", "evening"], [0, 1], ["noon", "evening"]),
    ],
)
def test_stages_are_put_in_order(tables, cells, numbers, times):
    stages = tables.stages(HEADER + "".join(f"\n{cell},a,b,1" for cell in cells))
    assert [stage.number for stage in stages] == numbers
    assert [stage.passthrough.get("time") for stage in stages] == times


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN + "1,a,b,abc", "line 6, column 'cost': 'abc' is not a number"),
        (CLEAN + "1,a,b,NaN", "line 6, column 'cost': 'NaN' is not a number"),
        (CLEAN + '\n1,"a\nb",b,1\n1,a,b,#N/A', "line 9, column 'cost'"),
        (CLEAN + "1,a,b,2,5", "line 6 has more cells than the header"),
        (CLEAN + "1,a,b,1\n" * 200 + "1,a,b,2,5,5,5", "line 206 has more cells than the header"),
        (CLEAN + "1,a,do", "line 6, column 'cost': the row ends before"),
        (CLEAN + '1,"a,b,2', "line 6: a quote is opened"),
        (CLEAN + "1,,b,2", "line 6, column 'worker'"),
        (CLEAN + ",a,b,2", "line 6, column 'stage': the stage is missing"),
        (CLEAN + "1,007,gate,5", "lines 5 and 6 both join '007' and 'gate', at 4 and 5"),
        (CLEAN + '1,a,b,"2,5"', "use one mark, or give --decimal"),
        (f'{HEADER}\n0,a,b,"1,250"', "give the decimal mark with --decimal"),
        ("worker;task;cost\na;b;1.250\na;c;900", "give the decimal mark with --decimal"),
        (f"{HEADER}\n0,Юля,b,1".encode("cp1251"), "line 2, column 'worker': b'\\xde"),
        (f"{HEADER}\nam,a,b,1\npm,a,b,1\nam,a,c,1", "line 4, column 'stage': the stage 'am' comes"),
        ("worker,task,price,weight\na,b,1,2", "choose one with --cost-column"),
        ("worker,task,amount\na,b,1", "name it with --cost-column"),
        ("\n".join(ROWS), "A table needs a header row"),
        (HEADER, "a header but no rows"),
    ],
)
def test_refusals_name_the_place_and_the_cause(tables, text, words):
    assert words in tables.refusal(text)


def test_a_misspelt_column_gets_the_nearest(tables):
    assert "the nearest is 'cost'" in tables.refusal(CLEAN, columns={"cost": "cots"})


def test_flags_for_tracks_are_not_ignored(tables):
    assert "--every is for tracks" in tables.refusal(CLEAN, every=60)


def test_one_line_says_what_was_understood(tables):
    tables.costs("Step,Driver ID,orderId,Distance (km),speed\n0,a,b,1,2")
    assert tables.notes.partition(": ")[2] == (
        "read as edges: stage 'Step'; worker 'Driver ID'; task 'orderId'; cost 'Distance (km)'; "
        "ignored 'speed'\n"
    )


@pytest.mark.parametrize(
    "headings",
    [
        *("stage,u,v", "stage,source,target", "week,from,to", "stage,i,j", ",u,v", "u,v,amount"),
        *("stage,worker,job", "stage,driver,stop", "driver_id,order_id,amount", ",worker,job"),
        *(
            "worker,job,amount",
            "stage,worker_id,site_id",
            "stage,driver,rider",
            "day,user_id,item_id",
        ),
    ],
)
def test_edges_with_no_cost_are_not_taken_for_a_matrix(tables, headings):
    assert "no column for the cost" in tables.refusal(f"{headings}\n1,101,102\n2,103,104\n")


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("\n".join(ROWS), {"stage": "1", "worker": "2", "task": "3", "cost": "4"}),
        ("Costs\n\n" + "\n".join(ROWS), {"stage": "1", "worker": "2", "task": "3", "cost": "4"}),
        ("p,q,r,s\n" + "\n".join(ROWS), {"stage": "1", "worker": "2", "task": "3", "cost": "4"}),
        ("0,1,2,3\n" + "\n".join(ROWS), {"stage": "0", "worker": "1", "task": "2", "cost": "3"}),
        (CLEAN.replace("cost", "2"), {"cost": "2"}),
        (CLEAN.replace("cost", "2024"), {"cost": "4"}),
    ],
)
def test_column_flags_take_positions(tables, text, columns):
    assert tables.costs(text, columns=columns) == COSTS


def test_a_first_row_that_looks_like_the_flags_is_data(tables):
    columns = {"worker": "1", "task": "2", "cost": "3"}
    assert tables.costs("1 2 3\n2 1 4\n", columns=columns) == [{("1", "2"): 3, ("2", "1"): 4}]
    assert "line 2, column 3: 'x'" in tables.refusal("1 2 3\n2 1 x\n", columns=columns)

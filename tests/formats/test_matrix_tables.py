from string import ascii_uppercase

import pytest

COSTS = {("ann", "dock"): 1.5, ("ann", "gate"): 4, ("007", "dock"): 3, ("007", "gate"): 0}
BODY = "\nann,1.5,4\n007,3,0\n"


@pytest.mark.parametrize(
    "text",
    [
        *(corner + "dock,gate" + BODY for corner in (",", "worker,", "Driver \\ Stop,", "")),
        "Costs for March\n\n,dock,gate" + BODY,
        "stage,,dock,gate\n0,ann,1.5,4\n0,007,3,0\n",
        "Who,Where,\n,dock,gate" + BODY,
        ";gate;dock\r\nann;4;1,5\r\n007;0;3\r\n",
        "gate,dock,worker\n4,1.5,ann\n0,3,007\n",
        ",dock,gate,Total\nann,1.5,4,5.5\n007,3,0,3\nTotal,4.5,4,8.5\n",
    ],
)
def test_every_way_of_saving_gives_the_same_stage(tables, text):
    assert tables.costs(text) == [COSTS]


def test_labels_may_be_numbers_or_accented(tables):
    assert tables.costs(",007,Zoë\n1,5,6\n".encode("cp1252")) == [
        {("1", "007"): 5, ("1", "Zoë"): 6}
    ]


@pytest.mark.parametrize("corner", ["", "worker"])
@pytest.mark.parametrize(
    "tasks", [["t", "u"], ["Day", "Night"], ["u", "v", "w"], ["depot", "site"], ascii_uppercase]
)
def test_labels_are_not_taken_for_headings(tables, corner, tasks):
    if (corner, tasks) == ("", ["u", "v", "w"]):
        corner = "Driver"  # With no corner, this is an edge table as pandas saves it.
    text = ",".join([corner, *tasks]) + "\nann" + ",1" * len(tasks)
    assert tables.costs(text) == [{("ann", task): 1 for task in tasks}]


@pytest.mark.parametrize("corner", ["worker", "id", "stage,courier"])
@pytest.mark.parametrize("task", ["dock", "gate 7", "t1", "task 1"])
def test_one_task_may_have_workers_and_costs_that_are_whole_numbers(tables, corner, task):
    stage = "0," * corner.count(",")
    text = f"{corner},{task}\n{stage}1,4\n{stage}2,3\n"
    assert tables.costs(text) == [{("1", task): 4, ("2", task): 3}]


def test_a_lone_heading_that_could_be_of_ids_is_settled_by_the_layout(tables):
    text = "worker,depot\n1,4\n2,3\n"
    assert "--layout matrix" in tables.refusal(text)
    assert tables.costs(text, layout="matrix") == [{("1", "depot"): 4, ("2", "depot"): 3}]


def test_a_column_of_stages_and_empty_cells(tables):
    text = "stage,worker,x,y\n1,ann,,2\n0,ann,1,inf\n0,bo,-,4\n"
    assert tables.costs(text, layout="matrix") == [
        {("ann", "x"): 1, ("bo", "y"): 4},
        {("ann", "y"): 2},
    ]


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,0,1,2\nb,1,0,3\nc,2,3,0",
        ",a,b,c\na,,1,2\nb,,,3\nc,,,",
        "node,c,b,a\nb,3,9,1\na,2,1,9\nc,9,3,2",
    ],
)
def test_a_table_of_distances_is_general(tables, text):
    assert tables.costs(text) == [{("a", "b"): 1, ("a", "c"): 2, ("b", "c"): 3}]


def test_equal_labels_with_unequal_costs_are_two_sides(tables):
    assert tables.stages(",0,1\n0,0,4\n1,3,0")[0].form.graph.two_sided
    assert "read as two sides; --general" in tables.notes


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",a,b\nw,1,x", "line 2, column 'b': 'x' is not a number"),
        (",a,a\nw,1,2", "two columns have the label 'a'"),
        (",a,b\nw,1,2\nw,3,4", "line 3, column 1: 'w' already has a row, on line 2"),
        (",a,b\nw,1,2\n,3,4", "line 3, column 1: the row has no label"),
        ("node,a,b\na,0,1\nc,1,0", "the node 'c' has a row but no column"),
        ("worker,x,y\na,1,2", "give --layout"),
        ("1,4\n3,2", "A table needs a header row"),
        ("ann,1,4\nbo,3,2", "A table needs a header row"),
        ("p,q,r\n1,2,3.5\n1,3,2", "A table needs a header row"),
    ],
)
def test_refusals_name_the_place_and_the_cause(tables, text, words):
    assert words in tables.refusal(text)


@pytest.mark.parametrize(
    ("text", "ignored"),
    [
        ("name,id,dock,gate\nann,1,1.5,4\n007,2,3,0", "'id'"),
        ("Name,Badge No,dock,gate\nann,51,1.5,4\n007,52,3,0", "'Badge No'"),
        ("driver,dock,gate,driver_id\nann,1.5,4,51\n007,3,0,52", "'driver_id'"),
        ("worker,Last name,dock,gate\nann,Lee,1.5,4\n007,Bond,3,0", "'Last name'"),
        ("dock,gate,id,name\n1.5,4,1,ann\n3,0,2,007", "'id'"),
        ("name,index,dock,gate\nann,0,1.5,4\n007,1,3,0", "'index'"),
        (",,dock,gate\n,ann,1.5,4\n,007,3,0", "column 1"),
        ("#,worker,dock,gate\n1,ann,1.5,4\n2,007,3,0", "'#'"),
        ("id,name,dock,gate\n1,ann,1.5,4\n2,007,3,0", "'id'"),
        (",worker,dock,gate\n0,ann,1.5,4\n1,007,3,0", "column 1"),
        (",stage,worker,dock,gate\n0,5,ann,1.5,4\n1,5,007,3,0", "column 1"),
        (",Unnamed: 0,worker,dock,gate\n0,0,ann,1.5,4\n1,1,007,3,0", "column 1, 'Unnamed: 0'"),
        ("worker,dock,gate,Average\nann,1.5,4,2.75\n007,3,0,1.5", "'Average'"),
        ("worker,Total cost,dock,gate,avg.\nann,5.5,1.5,4,3\n007,3,3,0,2", "'Total cost', 'avg.'"),
        ("worker,dock,gate,Min,Max\nann,1.5,4,1.5,4\n007,3,0,0,3", "'Min', 'Max'"),
        ("worker,dock,gate,All\nann,1.5,4,2.75\n007,3,0,1.5\nAll,2.25,2,2.125", "'All'"),
        (",dock,gate,Mean\nann,1.5,4,2.75\n007,3,0,1.5\nSum,4.5,4,\nMean,2.25,2,", "'Mean'"),
    ],
)
def test_counters_ids_and_summaries_are_no_tasks(tables, text, ignored):
    assert tables.costs(text) == [COSTS]
    assert f"tasks 'dock', 'gate'; ignored {ignored}\n" in tables.notes


@pytest.mark.parametrize(
    "tasks", ["Ann,Bo,Max", "driver,courier,technician", "ID,NV,CA", "design,code,index", "a,b,c"]
)
def test_tasks_that_only_sound_like_those_stay(tables, tasks):
    for corner in ("", "name"):
        (costs,) = tables.costs(f"{corner},{tasks}\n0,1,4,2\n1,3,2,7\n")
        assert [costs["0", task] for task in tasks.split(",")] == [1, 4, 2]


@pytest.mark.parametrize("remarks", [("sick", "new"), ("", "new")])
def test_a_column_of_remarks_is_refused_with_advice(tables, remarks):
    refusal = tables.refusal("worker,dock,gate,notes\nann,1,4,{}\nbo,3,2,{}".format(*remarks))
    assert "column 'notes'" in refusal
    assert "delete the column if it holds remarks" in refusal

import csv
import io

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.formats.csv_output import csv_heading, csv_rows, matching_csv
from streaming_mpm.formats.plots import costs_figure, plot_costs

FORMULAS = ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\t=1", "\r=1", "\uff1d1", "a;=1", 'a\t"=1']


@pytest.fixture
def matchings():
    engine = Engine(penalty=2, mode="greedy")
    costs = ([[1, 4, 9], [3, 2, 9]], [[None, 4, 1], [3, 2, 9]])
    stages = [Stage.from_matrix(c, ["=ann", -7], ["a,b", "c", "d"], time=[1]) for c in costs]
    return [engine.push(stage)[0] for stage in stages]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", FORMULAS)
def test_no_cell_is_a_formula_whatever_the_spreadsheet_splits_at(text, separator):
    written = csv_rows([[0, text]]).decode()
    for row in csv.reader(io.StringIO(written, newline=""), delimiter=separator):
        assert not any(cell.lstrip(' "').startswith(tuple("=+-@\uff1d")) for cell in row)


def test_other_cells_are_left_alone():
    assert csv_rows([["bus-7", "007", "a@b", -1.5, None]]) == b"bus-7,007,a@b,-1.5,\r\n"


def test_a_row_for_each_pair_and_each_vertex_left_out(matchings):
    assert (csv_heading("csv") + matching_csv(matchings[1], "csv")).decode().splitlines() == [
        "stage,time,worker,task,status",
        "1,[1],'=ann,d,added",
        "1,[1],-7,c,kept",
        '1,[1],,"a,b",unmatched',
    ]


def test_a_summary_row(matchings):
    assert (csv_heading("summary") + matching_csv(matchings[1], "summary")).split() == [
        b"stage,time,pairs,unmatched,cost,changes,kept,transition,total,method",
        b"1,[1],2,1,3.0,1,1,2.0,8.0,greedy",
    ]


def test_the_chart_shows_the_costs(matchings):
    lines = [line for axes in costs_figure(matchings).axes for line in axes.lines]
    assert [list(line.get_ydata()) for line in lines] == [[3, 3], [0, 2], [0, 1]]


@pytest.mark.parametrize(
    ("suffix", "mark"), [("png", b"\x89PNG"), ("svg", b"<?xm"), ("pdf", b"%PDF")]
)
def test_the_same_chart_gives_the_same_bytes(matchings, tmp_path, suffix, mark):
    paths = [tmp_path / f"{name}.{suffix}" for name in "ab"]
    for path in paths:
        plot_costs(matchings, path)
    assert paths[0].read_bytes() == paths[1].read_bytes()
    assert paths[0].read_bytes().startswith(mark)

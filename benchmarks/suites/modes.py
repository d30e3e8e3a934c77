"""How near each mode comes to the best possible, and lookahead beside HAAL.

Each figure is a stream's total ÷ the certified bound on it; under `max`, the bound ÷ the total.
"Afresh" solves every stage with no regard to the others. Lookahead and HAAL get the same six true
stages ahead, and HAAL takes only two-sided streams. For noisy forecasts, each forecast point strays
from the truth in a random walk whose steps are a multiple of the size of the real ones: at 1, on a
random walk, a forecast is no better than "nothing moves". The totals are the same on every run.
Times are of whole streams, costs included, on one core.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from benchmarks.haal import haal
from benchmarks.report import Table, duration, timed
from benchmarks.streams import Case, recorded_cases, synthetic_cases, with_forecasts
from streaming_mpm import Engine, Stage
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.bounds import certified_bound

AHEAD = 6
ERRORS = (0.25, 0.5, 1.0, 2.0)
BUSES = "buses-to-stops"


class Row(NamedTuple):
    """The measurements of one case. `ratios` and `seconds` are keyed by the mode or peer."""

    case: Case
    bound: float
    ratios: dict[str, float]
    seconds: dict[str, float]


def run(quick: bool) -> None:
    load_kernels()
    simulated = [*(synthetic_cases([6], 8) if quick else synthetic_cases())]
    others = [] if quick else [*synthetic_cases([24], general=True), *recorded_cases()]
    names = ["afresh", "greedy", "window", "patient", "lookahead", "HAAL"]
    table = Table("Total ÷ bound", ["Stream", "Penalty", *map(_heading, names)])
    rows = []
    for case in simulated + others:
        rows.append(row := _measure(case))
        figures = [f"{row.ratios[name]:.3f}" if name in row.ratios else "" for name in names]
        table.row(case.name, f"{case.penalty:,g}", *figures)
    _noisy_forecasts([row for row in rows if _is_small_or_real(row.case)][:: 9 if quick else 1])
    _times([row for row in rows if "HAAL" in row.ratios])
    _summary(rows)


def _heading(name: str) -> str:
    return name[0].upper() + name[1:]


def _play(case: Case, stages: Sequence[Stage], mode: str, penalty: float) -> list[Pairs]:
    engine = Engine(penalty=penalty, objective=case.objective, mode=mode)
    matchings = [matching for stage in stages for matching in engine.push(stage)]
    return [matching.pairing.pairs for matching in matchings + engine.flush()]


def _measure(case: Case) -> Row:
    problems, penalty = case.problems(), case.penalty
    answers = {"afresh": _play(case, case.stages, "greedy", 0)}
    for mode in ("greedy", "window", "patient"):
        answers[mode] = _play(case, case.stages, mode, penalty)
    seconds, forecasted = {}, with_forecasts(case.stages, AHEAD)
    seconds["lookahead"], answers["lookahead"] = timed(
        _play, case, forecasted, "lookahead", penalty
    )
    if case.two_sided:
        windows = [problems[k : k + 1 + AHEAD] for k in range(len(problems))]
        seconds["HAAL"], answers["HAAL"] = timed(haal, windows, penalty)
    if len({tuple(pairs.size for pairs in plan) for plan in answers.values()}) > 1:
        assert case.objective == "max", f"{case.name}: the modes differ in their numbers of pairs"
    losses = {name: sequence_loss(problems, plan, penalty) for name, plan in answers.items()}
    bound = certified_bound(problems, penalty)
    assert bound <= min(losses.values()), f"{case.name}: a total beats the bound"
    return Row(case, bound, {name: _ratio(loss, bound) for name, loss in losses.items()}, seconds)


def _ratio(loss: float, bound: float) -> float:
    return loss / bound if bound > 0 else bound / loss


def _mean(rows: Sequence[Row], name: str) -> float:
    return fmean(row.ratios[name] for row in rows)


def _is_small_or_real(case: Case) -> bool:
    graph = case.stages[0].form.graph
    small = graph.shape[0] < 100 or case.name == BUSES
    return small and graph.two_sided and isinstance(graph, PointGraph)


def _by_stream(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {row.case.name: [r for r in rows if r.case.name == row.case.name] for row in rows}


def _noisy_forecasts(rows: Sequence[Row]) -> None:
    columns = ["Stream", "No forecast", "Exact", *(f"Error {error:g}" for error in ERRORS)]
    table = Table("Lookahead on noisy forecasts: total ÷ bound, mean over the penalties", columns)
    for name, group in _by_stream(rows).items():
        means = [_mean(group, "patient"), _mean(group, "lookahead")]
        for error in ERRORS:
            forecasted = with_forecasts(group[0].case.stages, AHEAD, error)
            means.append(fmean(_lookahead_ratio(row, forecasted) for row in group))
        table.row(name, *(f"{mean:.3f}" for mean in means))


def _lookahead_ratio(row: Row, forecasted: Sequence[Stage]) -> float:
    plan = _play(row.case, forecasted, "lookahead", row.case.penalty)
    return _ratio(sequence_loss(row.case.problems(), plan, row.case.penalty), row.bound)


def _speed_up(rows: Sequence[Row]) -> float:
    return sum(row.seconds["HAAL"] for row in rows) / sum(row.seconds["lookahead"] for row in rows)


def _times(rows: Sequence[Row]) -> None:
    table = Table("Lookahead's time per stage", ["Stream", "Lookahead", "HAAL", "Speed-up"])
    for name, group in _by_stream(rows).items():
        stages = sum(len(row.case.stages) for row in group)
        each = [sum(row.seconds[who] for row in group) / stages for who in ("lookahead", "HAAL")]
        table.row(name, *map(duration, each), f"{_speed_up(group):.1f}×")


def _summary(rows: Sequence[Row]) -> None:
    table = Table("How far one total is above another", ["Totals", "Mean", "Worst stream"])
    for one, other in (("patient", "greedy"), ("lookahead", "HAAL")):
        above = [row.ratios[one] / row.ratios[other] - 1 for row in rows if other in row.ratios]
        table.row(f"{_heading(one)} above {other}", f"{fmean(above):+.1%}", f"{max(above):+.1%}")

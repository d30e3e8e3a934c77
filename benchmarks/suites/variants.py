"""Rolling windows and learned forecasts, beside patient mode and plain windows.

None of them is told anything about the future. Each figure is a stream's total ÷ the certified
bound on it; under `max`, the bound ÷ the total. The streams are those of the `modes` suite. Times
are mean CPU times of a stage, with the modes taking turns on each stream.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks.report import Table, cpu_timed, duration
from benchmarks.streams import Case, recorded_cases, synthetic_cases
from streaming_mpm import Engine, Stage
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.objective import signed
from streaming_mpm.model.settings import VARIANTS
from streaming_mpm.multistage.bounds import certified_bound

MODES: dict[str, dict[str, Any]] = {
    "Patient": {"mode": "patient"},
    "Window 2": {"mode": "window"},
    "Window 3": {"mode": "window", "window": 3},
    "Rolling 2": VARIANTS["rolling"],
    "Rolling 3": VARIANTS["rolling"] | {"window": 3},
    "Learned": VARIANTS["learned"],
}
PEERS = {
    "Rolling 2": ("Patient", "Window 2"),
    "Rolling 3": ("Patient", "Window 3"),
    "Learned": ("Patient",),
}


class Row(NamedTuple):
    """The measurements of one case, by mode."""

    case: Case
    losses: dict[str, float]
    seconds: dict[str, float]

    def above(self, name: str) -> float:
        """Return the share by which a mode's total is worse than the best of its peers'."""
        best = min(self.losses[peer] for peer in PEERS[name])
        return (self.losses[name] - best) / abs(best)


def run(quick: bool) -> None:
    load_kernels()
    recorded = [] if quick else [*recorded_cases()]
    simulated = [*synthetic_cases([6], 8)]
    if not quick:
        simulated = [*synthetic_cases(), *synthetic_cases([24], general=True)]
    rows = [_measure(case) for case in recorded + simulated]
    _totals(rows[: len(recorded) or 3])
    _summary(rows)
    _times(rows)


def _play(case: Case, settings: dict[str, Any]) -> float:
    engine = Engine(penalty=case.penalty, objective=case.objective, **settings)
    answered = sum(len(engine.push(Stage(stage.form))) for stage in case.stages)
    assert answered + len(engine.flush()) == len(case.stages), f"{case.name}: answers are missing"
    return signed(engine.total, case.objective == "max")


def _measure(case: Case) -> Row:
    row = Row(case, {}, {})
    for name, settings in MODES.items():
        row.seconds[name], row.losses[name] = cpu_timed(_play, case, settings)
    return row


def _totals(rows: Sequence[Row]) -> None:
    shown = ["Window 3", *PEERS]  # The `modes` suite shows the others.
    table = Table("Total ÷ bound", ["Stream", "Penalty", *shown])
    for case, losses, _ in rows:
        bound = certified_bound(case.problems(), case.penalty)
        assert bound <= min(losses.values()), f"{case.name}: a total beats the bound"
        ratios = (losses[name] / bound if bound > 0 else bound / losses[name] for name in shown)
        table.row(case.name, f"{case.penalty:,g}", *(f"{ratio:.3f}" for ratio in ratios))


def _summary(rows: Sequence[Row]) -> None:
    columns = ["Total of", "Above the best of", "Mean", "Worst", "Worst stream"]
    table = Table(f"All {len(rows)} streams and penalties", columns)
    for name, peers in PEERS.items():
        mean = sum(row.above(name) for row in rows) / len(rows)
        worst = max(rows, key=lambda row, name=name: row.above(name))
        where = f"{worst.case.name}, at {worst.case.penalty:,g}" if worst.above(name) else ""
        table.row(name, ", ".join(peers), f"{mean:+.1%}", f"{worst.above(name):+.1%}", where)


def _times(rows: Sequence[Row]) -> None:
    table = Table("CPU time of a stage", ["Stream", "Patient", *PEERS])
    for stream in dict.fromkeys(row.case.name for row in rows):
        group = [row for row in rows if row.case.name == stream]
        seconds = {name: sum(row.seconds[name] for row in group) for name in MODES}
        patient = duration(seconds["Patient"] / sum(len(row.case.stages) for row in group))
        table.row(
            stream, patient, *(f"{seconds[name] / seconds['Patient']:.1f}×" for name in PEERS)
        )

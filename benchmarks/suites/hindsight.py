"""The gaps that `solve --method auto` proves, and its time beside that of HiGHS.

Each stream is given 30 s, and is stopped early at a gap of 0.9% if two-sided, or 2.7% if general.
HiGHS gets the whole integer program of the method `exact`, built before its clock starts, and may
stop at a gap of 1%; `solve` runs until it has proved the same gap. HiGHS is stopped once it has
taken thirty times as long. The running bound is that of a live feed in the default mode; the last
table gives its cost on the random walk.
"""

import numpy as np
from scipy.optimize import Bounds, milp

from benchmarks.report import Table, duration, timed
from benchmarks.streams import MOTIONS, PENALTIES, Case, recorded_cases, synthetic, synthetic_cases
from streaming_mpm import Engine, Stage, solve
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.multistage.program import IntegerProgram
from streaming_mpm.planning import Plan

SECONDS = 30
TWO_SIDED_GAP, GENERAL_GAP = 0.009, 0.027
GAP_BESIDE_HIGHS = 0.01
HIGHS_TIME_FACTOR = 30


def run(quick: bool) -> None:
    load_kernels()
    if quick:
        cases = [Case("walk, n = 12", synthetic("walk", 12, 8), 2.0)]
    else:
        cases = [*recorded_cases(), *synthetic_cases(), *synthetic_cases(general=True)]
    _gaps(cases)
    _beside_highs(*((12, 8) if quick else (50, 50)))
    _time_of_running_bound((20,) if quick else (50, 100, 1000))


def _gaps(cases: list[Case]) -> None:
    columns = ["Stream", "Penalty", "Total", "Bound", "Gap", "Time", "Running bound ÷ bound"]
    table = Table(f"solve --method auto --time-limit {SECONDS}", columns)
    for case in cases:
        gap = TWO_SIDED_GAP if case.two_sided else GENERAL_GAP
        seconds, plan = timed(_solve, case, gap)
        engine = Engine(penalty=case.penalty, objective=case.objective, bound=True)
        for stage in case.stages:
            engine.push(stage)
        sign = -1 if case.objective == "max" else 1
        assert sign * plan.bound <= sign * engine.total
        assert sign * engine.bound <= sign * plan.total
        table.row(
            case.name,
            f"{case.penalty:,g}",
            *(f"{value:,.1f}" for value in (plan.total, plan.bound)),
            f"{plan.gap:.2%}",
            duration(seconds),
            f"{engine.bound / plan.bound:.3f}",
        )


def _beside_highs(size: int, length: int) -> None:
    table = Table(
        f"Time to a proved gap of 1%, n = {size}, {length} stages",
        ["Stream", "Penalty", "solve", "Its gap", "HiGHS", "Speed-up"],
    )
    for motion, penalty in zip(MOTIONS, PENALTIES[1:] + PENALTIES[:1], strict=True):
        case = Case(motion, synthetic(motion, size, length), penalty)
        ours, plan = timed(_solve, case, GAP_BESIDE_HIGHS)
        theirs, finished = _highs(case, plan, HIGHS_TIME_FACTOR * ours)
        over = "" if finished else "over "
        table.row(
            *(motion, f"{penalty:g}", duration(ours), f"{plan.gap:.2%}"),
            *(over + duration(theirs), f"{over}{theirs / ours:.0f}×"),
        )


def _solve(case: Case, gap: float) -> Plan:
    return solve(case.stages, case.penalty, case.objective, time_limit=SECONDS, target_gap=gap)


def _highs(case: Case, plan: Plan, limit: float) -> tuple[float, bool]:
    """Return the time that HiGHS took, and whether it reached the gap."""
    problems = case.problems()
    program = IntegerProgram(
        problems, [len(problem.left) for problem in problems], case.penalty, None
    )
    seconds, result = timed(
        milp,
        program.costs,
        integrality=program.integral,
        bounds=Bounds(program.lower, 1),
        constraints=program.constraint,
        options={"mip_rel_gap": GAP_BESIDE_HIGHS, "time_limit": limit},
    )
    if result.success:
        assert plan.bound <= result.fun * (1 + 1e-9)
        assert result.mip_dual_bound <= plan.total * (1 + 1e-9)
    return seconds, result.success


def _time_of_running_bound(sizes: tuple[int, ...]) -> None:
    table = Table("Median time of a greedy push on a matrix", ["n", "No bound", "Running bound"])
    for size in sizes:
        stages = synthetic("walk", size, max(20, 10_000 // size))
        engines = [Engine(penalty=1, mode="greedy", bound=bound) for bound in (False, True)]
        times = [
            [timed(engine.push, Stage.from_matrix(matrix))[0] for engine in engines]
            for matrix in (stage.form.graph.dense() for stage in stages)
        ]
        table.row(size, *map(duration, np.median(times, axis=0)))

"""The function `solve`, which checks its input, runs one method, and stops it in time."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from streaming_mpm.matching.cursor import in_full
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.errors import SettingsError, StageError, errors_at, show, unknown
from streaming_mpm.model.settings import Settings, is_price
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.exact import LARGEST_SIZE, size
from streaming_mpm.multistage.method_names import METHODS
from streaming_mpm.multistage.polling import StoppedError
from streaming_mpm.planning.auto import auto
from streaming_mpm.planning.plan import Plan, Progress
from streaming_mpm.planning.search import Search
from streaming_mpm.planning.steps import PUBLISHED, run_exact, run_mode, run_published


def solve(
    stages: Iterable[Stage],
    penalty: float,
    objective: str = "min",
    coverage: str | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    *,
    target_gap: float | None = None,
    charge: str = "new_pairs",
    max_changes: int | None = None,
    pair_costs: bool = False,
) -> Plan:
    """Find matchings for a whole recorded stream, and a bound on how good any could be.

    With no time limit, the result is the same on every run. Ctrl-C returns the best plan so far,
    once there is one.

    Parameters
    ----------
    stages : iterable of Stage
        The stream, which may hold deltas. Each stage is copied as it is read, so a generator may
        reuse its arrays.
    penalty : float
        The price of each change or, under `max`, the reward for each kept pair.
    objective : {"min", "max"}, default "min"
        Whether the stages hold costs or profits.
    coverage : {"full", "strict", "optional"}, optional
        Match as many pairs as possible, every vertex, or only the pairs that pay. The default is
        `full` under `min`, and `optional` under `max`.
    method : {"auto", "exact", "metric2", "metric3", "max-combiner"}, default "auto"
        `exact` solves one integer program. `metric2` and `metric3` take exactly two and three
        stages under `min`, and `max-combiner` any number under `max`. `auto` takes the best of
        these, the online modes, a rounded relaxation and local search.
    time_limit : float, optional
        Seconds after which the best plan so far is returned. A first plan and its bound are always
        completed.
    progress : callable, optional
        It is called with a `Progress` a few times a second.
    target_gap : float, optional
        `auto` stops once the plan's `gap` is at most this.
    charge, max_changes, pair_costs : optional
        As for `Engine`. Of the bounds, only the integer program's takes `max_changes` into account.

    Returns
    -------
    Plan
        A matching for each stage, their total, and the bound.

    Raises
    ------
    SettingsError
        If a setting, the method or a limit is not valid.
    StageError
        If a stage is refused, or the method does not take such a stream.
    SolverError
        If the integer program's solver fails.

    Examples
    --------
    Following the middle stage would save 6, and take four changes at 2 each.

    >>> from streaming_mpm import Stage
    >>> straight, crossed = [[0, 3], [3, 0]], [[3, 0], [0, 3]]
    >>> stages = [Stage.from_matrix(costs) for costs in (straight, crossed, straight)]
    >>> plan = solve(stages, penalty=2)
    >>> plan.total, plan.status
    (6.0, 'optimal')
    >>> [matching.changes for matching in plan.matchings]
    [0, 0, 0]
    """
    settings = Settings(
        penalty, objective, coverage, charge=charge, max_changes=max_changes, pair_costs=pair_costs
    )
    _check(method, time_limit=time_limit, target_gap=target_gap)
    began = time.monotonic()
    kept = list(_read(stages, settings))
    if not kept:
        if method in PUBLISHED:
            PUBLISHED[method]([], settings.penalty)  # This raises if the method needs stages.
        return Plan([], 0.0, 0.0, method, "optimal")
    reading = time.monotonic() - began
    load_kernels()
    search = Search(kept, settings, time.monotonic() - reading, time_limit, progress)
    try:
        with _ctrl_c_at_next_poll(search):
            _run(search, method, target_gap)
    except StoppedError:
        return search.plan(method, "time_limit")
    except KeyboardInterrupt:
        if search.ascent is None:
            raise
        return search.plan(method, "interrupted")
    return search.plan(method, "finished")


@contextmanager
def _ctrl_c_at_next_poll(search: Search) -> Iterator[None]:
    """Defer the first Ctrl-C to the next poll.

    Numba cannot handle an exception on the way into or out of a kernel. A second Ctrl-C raises at
    once.
    """

    def note(*_: object) -> None:
        search.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _run(search: Search, method: str, target_gap: float | None) -> None:
    if method == "auto":
        auto(search, target_gap)
    elif method == "exact":
        if size(search.problems) <= LARGEST_SIZE:  # A larger stream is refused at once.
            _prepare_fallback(search)
        run_exact(search)
    else:
        run_published(search, method)
        search.start_bound().approach(search.best.loss, search.poll)


def _prepare_fallback(search: Search) -> None:
    """Find a plan and a bound to return if HiGHS is stopped before it has any."""
    run_mode(search, "greedy")
    ascent = search.start_bound()
    if search.seconds_left is not None:
        ascent.tighten(search.poll)


def _check(method: Any, **amounts: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise SettingsError(unknown("method", method, METHODS))
    for name, amount in amounts.items():
        if amount is not None and not is_price(amount):
            raise SettingsError(f"{name} must be a finite number ≥ 0, not {show(amount)}")


def _read(stages: Iterable[Stage], settings: Settings) -> Iterator[Stage]:
    if not isinstance(stages, Iterable):
        raise StageError("bad_form", f"solve takes a list of stages, not {show(stages)}")
    for given in in_full(map(_checked_stage, stages)):
        stage = given.detached()
        with errors_at(f"stage {stage.number}"):
            stage.problem(settings)
        yield stage


def _checked_stage(item: Any) -> Stage:
    if not isinstance(item, Stage):
        raise StageError("bad_form", f"solve takes each as a Stage.from_…(), not {show(item)}")
    return item

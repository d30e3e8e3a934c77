"""`solve`: checks what it is given, runs one method, and ends it in time."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from streaming_mpm.matching.cursor import in_full
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.errors import SettingsError, StageError, show, unknown
from streaming_mpm.model.settings import Settings, is_price
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.exact import LARGEST_SIZE, size
from streaming_mpm.multistage.method_names import METHODS
from streaming_mpm.multistage.polling import StoppedError
from streaming_mpm.planning.auto import auto
from streaming_mpm.planning.plan import Plan, Progress
from streaming_mpm.planning.search import Search
from streaming_mpm.planning.steps import PUBLISHED, naming, run_exact, run_mode, run_published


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
) -> Plan:
    """Matchings for a whole stream at once, and a bound on how good any could be.

    After `time_limit` seconds, or on Ctrl-C, the best plan so far is returned. A first plan and
    its bound are always completed; with no time limit the result is the same on every run.
    `auto` also ends once the gap is at most `target_gap`. `progress` is called a few times a
    second. Each stage is copied as it is read, so `stages` may reuse its arrays.
    """
    settings = Settings(penalty, objective, coverage)
    _check(method, time_limit=time_limit, target_gap=target_gap)
    began = time.monotonic()
    kept = list(_read(stages, settings))
    if not kept:
        if method in PUBLISHED:
            PUBLISHED[method]([], settings.penalty)  # refuses if it needs more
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
    """Numba cannot take an exception on its way into or out of a kernel, so the first one waits."""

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
        if size(search.problems) <= LARGEST_SIZE:  # otherwise it is refused, at once
            _fall_back(search)
        run_exact(search)
    else:
        run_published(search, method)
        search.start_bound().approach(search.best.loss, search.poll)


def _fall_back(search: Search) -> None:
    """A plan and a bound to give if HiGHS is stopped before it has any."""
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
    for given in in_full(map(_a_stage, stages)):
        stage = given.detached()
        with naming(stage):
            stage.problem(settings)
        yield stage


def _a_stage(item: Any) -> Stage:
    if not isinstance(item, Stage):
        raise StageError("bad_form", f"solve takes each as a Stage.from_…(), not {show(item)}")
    return item

"""Ways to find matchings for a search: online modes, published algorithms, the exact program."""

from typing import Any

from streaming_mpm.engine import Engine
from streaming_mpm.model.errors import errors_at
from streaming_mpm.multistage.approximation.max_combiners import max_combiner
from streaming_mpm.multistage.approximation.metric import metric2, metric3
from streaming_mpm.multistage.exact import LARGEST_SIZE, ExactResult, exact, size
from streaming_mpm.multistage.polling import StoppedError, polled
from streaming_mpm.planning.highs import exact_in_subprocess
from streaming_mpm.planning.search import Search

PUBLISHED = {"metric2": metric2, "metric3": metric3, "max-combiner": max_combiner}
_QUICK_SIZE, _QUICK_SECONDS = 10_000, 1.0
"""A program of at most `_QUICK_SIZE` pairs gets this long in our own process. That spares the start
of a subprocess, but Ctrl-C has to wait."""


def run_mode(search: Search, mode: str, **settings: Any) -> None:
    """Play the stream through an online mode, and offer its matchings."""
    search.begin(mode)
    engine = Engine(**{**search.settings.to_dict(), "mode": mode, **settings})
    answers = []
    for stage in polled(search.stages, search.poll):
        with errors_at(f"stage {stage.number}"):
            answers += engine.push(stage)
    search.offer([answer.pairing.pairs for answer in (*answers, *engine.flush())])


def run_published(search: Search, method: str) -> None:
    """Run one of the paper's algorithms, and offer its matchings."""
    search.begin(method)
    result = PUBLISHED[method](search.problems, search.penalty)
    search.offer(result.matchings, result.ratio)


def run_exact(search: Search) -> None:
    """Solve the integer program: briefly in this process if it is small, then in a subprocess."""
    search.begin("exact program")
    problems, penalty, budget = search.problems, search.penalty, search.settings.max_changes
    search.poll()
    if not _QUICK_SIZE < size(problems) <= LARGEST_SIZE:  # `exact` refuses a larger one.
        seconds = min(_QUICK_SECONDS, search.seconds_left or _QUICK_SECONDS)
        result = exact(problems, penalty, time_limit=seconds, max_changes=budget)
        if result.optimal or search.seconds_left is not None:
            _accept(search, result)
        if result.optimal:
            return
    search.poll()
    result = exact_in_subprocess(problems, penalty, search.seconds_left, search.poll, budget)
    _accept(search, result)
    if not result.optimal and search.seconds_left is not None:
        raise StoppedError


def _accept(search: Search, result: ExactResult) -> None:
    search.prove(result.bound)
    if result.matchings is not None:
        search.offer(result.matchings)

"""Ways to find matchings for a search: online modes, published algorithms, the exact program."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from streaming_mpm.engine import Engine
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.effort import polled
from streaming_mpm.multistage.max_combiners import max_combiner
from streaming_mpm.multistage.metric2 import metric2
from streaming_mpm.multistage.metric3 import metric3
from streaming_mpm.planning.highs import exact_polled
from streaming_mpm.planning.search import Search

PUBLISHED = {"metric2": metric2, "metric3": metric3, "max-combiner": max_combiner}


def run_mode(search: Search, mode: str, **settings: Any) -> None:
    search.begin(mode)
    engine = Engine(**{**search.settings.to_dict(), "mode": mode, **settings})
    answers = []
    for stage in polled(search.stages, search.poll):
        with naming(stage):
            answers += engine.push(stage)
    search.offer([answer.pairing.pairs for answer in (*answers, *engine.flush())])


def run_published(search: Search, method: str) -> None:
    search.begin(method)
    result = PUBLISHED[method](search.problems, search.penalty)
    search.offer(result.matchings, result.ratio)


def run_exact(search: Search) -> None:
    search.begin("exact program")
    search.poll()
    result = exact_polled(search.problems, search.penalty, search.seconds_left, search.poll)
    if result.matchings is not None:
        search.offer(result.matchings)
    search.prove(result.bound)
    if not result.optimal:
        search.poll()


@contextmanager
def naming(stage: Stage) -> Iterator[None]:
    """A refusal says which stage it is about."""
    try:
        yield
    except StageError as error:
        raise StageError(error.reason, f"stage {stage.number}: {error}") from None

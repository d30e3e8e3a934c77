"""What a few inputs of one feed have led to, gathered for one commit."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.formats.codec import encode, refusal
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.problem import Pairing
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.feed.books import Books
from streaming_mpm.service.feed.messages import Outgoing, worker_messages
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Answered, Commit, Input, Store
from streaming_mpm.service.store.packing import pack


class Latest(NamedTuple):
    """A feed's last answer."""

    matching: Matching
    points: PointGraph | None
    """Where its vertices were, in the order of `matching.pairing`, if the stage had points."""


@dataclass
class Batch:
    feed: str
    books: Books
    """The batch's own copy."""
    settings: FeedSettings
    inputs: list[Input] = field(default_factory=list)
    """Those that have been dealt with."""
    messages: list[Outgoing] = field(default_factory=list)
    history: list[Answered] = field(default_factory=list)
    latest: Latest | None = None
    solve_seconds: list[float] = field(default_factory=list)
    store_seconds: float = 0.0
    cpu_seconds: float = 0.0
    wipe: bool = False
    deleted: bool = False
    unwritten: Commit | None = None
    """All of the above for the store, until it has been written."""

    def answer(
        self, matchings: list[Matching], bound: float | None, points: PointGraph | None
    ) -> None:
        """Answer the oldest buffered stages. `bound` and `points` go with the last."""
        for matching in matchings:
            books, settings = self.books, self.settings
            taken, *books.buffered = books.buffered
            message = matching.to_dict(changes_only=settings.changes_only)
            payload = encode(message, taken.encoding)
            self.messages.append(Outgoing("matching", payload, True, taken.received))
            if settings.worker_topics:
                self.messages += worker_messages(matching, taken.encoding, not books.workers_told)
            books.workers_told = settings.worker_topics
            _count(books, matching, bound if matching is matchings[-1] else None)
            figures = pack(_figures(books, matching, taken.received))
            self.history.append(Answered(books.stages, taken.place, taken.content, figures))
            self.latest = Latest(matching, points)

    def refuse(self, error: StageError, stage: int | None, encoding: str) -> None:
        payload = encode(refusal(self.feed, stage, error), encoding)
        self.messages.append(Outgoing("error", payload))
        self.books.note_refusal(time.time(), stage, error.reason, error.message)
        log.warning(
            "refused", feed=self.feed, stage=stage, reason=error.reason, message=error.message
        )


def write(store: Store, batches: Sequence[Batch]) -> None:
    """Commit batches of different feeds in one transaction, whose time they share."""
    began = time.perf_counter()
    if commits := [batch.unwritten for batch in batches if batch.unwritten]:
        store.commit(*commits)
    seconds = time.perf_counter() - began
    for batch in batches:
        batch.unwritten = None
        batch.store_seconds += seconds / len(batches)


def _count(books: Books, matching: Matching, bound: float | None) -> None:
    books.stages += 1
    books.changes += matching.changes
    books.matching_cost += matching.cost
    books.transition_cost += matching.transition
    books.total, books.bound = matching.total, bound
    books.stage, books.cost = matching.stage, matching.cost
    books.pairs = matching.pairing.pairs.size
    books.unmatched = _unmatched(matching.pairing)


def _unmatched(pairing: Pairing) -> int:
    """Only a worker with a capacity can be in several pairs."""
    rows = pairing.pairs.rows
    if not pairing.two_sided:
        return len(pairing.left) - 2 * len(rows)
    workers = len(rows) - int(np.count_nonzero(rows[1:] == rows[:-1]))
    return len(pairing.left) - workers + len(pairing.right) - len(rows)


def _figures(books: Books, matching: Matching, received: float) -> dict[str, Any]:
    now = time.time()
    return {
        "stage": matching.stage,
        "at": now,
        "cost": matching.cost,
        "transition": matching.transition,
        "changes": matching.changes,
        "total": matching.total,
        "bound": books.bound,
        "latency": max(now - received, 0.0),
    }

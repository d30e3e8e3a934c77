"""The effects of a few inputs of one feed, gathered for one commit."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.formats.codec import encode, refusal
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.problem import Pairing
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.feed.messages import (
    Outgoing,
    clearing_messages,
    departed_leaves,
    worker_messages,
)
from streaming_mpm.service.feed.state import TICK_DIGEST, FeedState
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Commit, HistoryEntry, Input, Store
from streaming_mpm.service.store.packing import pack

_REFUSALS_KEPT = 20
"""The dashboard shows this many of a feed's last refusals. Each is written at every commit."""


class LastAnswer(NamedTuple):
    matching: Matching
    points: PointGraph | None
    """A stage of points has its vertices' positions here, in the order of `matching.pairing`."""


@dataclass
class Batch:
    """Nothing in a batch takes effect until it has been written."""

    feed: str
    state: FeedState
    """The batch changes its own copy of the feed's state."""
    settings: FeedSettings
    inputs: list[Input] = field(default_factory=list)
    """These inputs have been applied."""
    messages: list[Outgoing] = field(default_factory=list)
    message_ends: list[int] = field(default_factory=list)
    """For each input, this is how many `messages` there were once it had been applied."""
    history: list[HistoryEntry] = field(default_factory=list)
    latest: LastAnswer | None = None
    solve_seconds: list[float] = field(default_factory=list)
    store_seconds: float = 0.0
    cpu_seconds: float = 0.0
    """A wait for the router counts too, since it keeps a thread from other feeds."""
    wipe: bool = False
    """Both a reset and a deletion wipe the feed's engine and history."""
    deleted: bool = False
    unwritten: Commit | None = None
    """This holds the batch in the store's form, until it has been written."""

    def answer(
        self,
        matchings: list[Matching],
        bound: float | None,
        points: PointGraph | None,
        assign: Callable[[Matching, "Batch"], None],
    ) -> None:
        """Answer the oldest buffered stages. `bound` and `points` belong to the last of them.

        The answer to a tick goes to `assign`, which tells the workers.
        """
        state, settings = self.state, self.settings
        for matching in matchings:
            (key, digest, encoding, received), *state.buffered = state.buffered
            payload = encode(matching.to_dict(changes_only=settings.changes_only), encoding)
            self.messages.append(Outgoing("matching", payload, True, received))
            state.stage, state.cost = matching.stage, matching.cost
            if digest == TICK_DIGEST:
                assign(matching, self)
            elif settings.worker_topics:
                self.messages += worker_messages(matching, encoding, not state.workers_notified)
                if settings.expire_workers:
                    self.messages += clearing_messages(departed_leaves(matching))
            state.workers_notified = settings.worker_topics
            state.totals = state.totals.plus(matching)
            state.bound = bound if matching is matchings[-1] else None
            state.pairs, state.unmatched = matching.pairing.pairs.size, _unmatched(matching.pairing)
            figures = _pack_figures(matching, state, received)
            self.history.append(HistoryEntry(state.totals.stages, key, digest, figures))
            self.latest = LastAnswer(matching, points)

    def refuse(
        self,
        error: StageError,
        stage: int | None,
        encoding: str,
        about: Mapping[str, Any] | None = None,
    ) -> None:
        """Publish, count, remember and log a refusal. `about` has more fields for its message."""
        message = {**refusal(self.feed, stage, error), **(about or {})}
        self.messages.append(Outgoing("error", encode(message, encoding)))
        state, details = self.state, {"reason": error.reason, "message": error.message}
        state.rejected = {**state.rejected, error.reason: state.rejected.get(error.reason, 0) + 1}
        entry = {"at": time.time(), "stage": stage, **details}
        state.refusals = [*state.refusals, entry][-_REFUSALS_KEPT:]
        is_routine = error.reason == "stale_offer"  # An event and a tick can always cross.
        (log.info if is_routine else log.warning)("refused", feed=self.feed, stage=stage, **details)


def write(store: Store, batches: Sequence[Batch]) -> None:
    """Commit batches of different feeds in one transaction, whose time they share."""
    began = time.perf_counter()
    if commits := [batch.unwritten for batch in batches if batch.unwritten]:
        store.commit(*commits)
    seconds = time.perf_counter() - began
    for batch in batches:
        batch.unwritten = None
        batch.store_seconds += seconds / len(batches)


def _unmatched(pairing: Pairing) -> int:
    """Count the vertices in no pair, given that a worker with a capacity can be in several."""
    rows = pairing.pairs.rows
    if not pairing.two_sided:
        return len(pairing.left) - 2 * len(rows)
    workers = len(rows) - int(np.count_nonzero(rows[1:] == rows[:-1]))
    return len(pairing.left) - workers + len(pairing.right) - len(rows)


def _pack_figures(matching: Matching, state: FeedState, received: float) -> bytes:
    """Pack one row of /api/history."""
    now = time.time()
    figures = {
        "stage": matching.stage,
        "at": now,
        "cost": matching.cost,
        "transition": matching.transition,
        "changes": matching.changes,
        "total": matching.total,
        "bound": state.bound,
        "latency": max(now - received, 0.0),
    }
    return pack(figures if state.fleet is None else figures | state.fleet.for_history())

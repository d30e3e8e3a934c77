"""The messages that a feed publishes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.formats.codec import encode
from streaming_mpm.model.arrays import NONE
from streaming_mpm.model.ids import Id
from streaming_mpm.model.matching import MESSAGE_VERSION, Matching
from streaming_mpm.model.problem import Pairing
from streaming_mpm.protocol.topics import worker_leaf
from streaming_mpm.service.store.packing import pack, unpack

INPUT_LEAVES = ("stage", "config")
"""Publishers may retain messages on these topics, so deleting a feed clears them."""


class Outgoing(NamedTuple):
    """This message is to be published. It is stored as a list, so its fields keep their order."""

    leaf: str
    """The leaf is the part of the topic after the feed's name."""
    payload: bytes
    retain: bool = False
    received: float | None = None
    """An answer carries the time at which its stage came."""


def pack_messages(messages: Iterable[Outgoing]) -> bytes:
    return pack(list(messages))


def unpack_messages(body: bytes) -> list[Outgoing]:
    return [Outgoing(*message) for message in unpack(body)]


def worker_messages(matching: Matching, encoding: str, everyone: bool) -> Iterator[Outgoing]:
    """Make a message for each worker whose tasks changed or, with `everyone`, who has any."""
    two_sided = matching.pairing.two_sided
    changed = _changed(matching)
    if is_overruled := matching.last_answer is not matching.previous:
        # The retained messages still hold the last answer, whatever the stage's `current` says.
        changed |= _changed(replace(matching, previous=matching.last_answer))
    if everyone or (is_overruled and not two_sided):
        held = _by_worker(matching.pairs, two_sided)
    elif two_sided:
        held = _tasks_of(list(changed), matching.pairing)
    else:
        held = _by_worker(matching.added, two_sided)
    workers = held | changed if everyone else changed
    for worker in workers:
        tasks = held.get(worker, [])
        message = {
            "version": MESSAGE_VERSION,
            "feed": matching.feed,
            "stage": matching.stage,
            "worker": worker,
            "task": tasks[0] if tasks else None,
            "tasks": tasks,
        }
        yield Outgoing(worker_leaf(worker), encode(message, encoding), retain=True)


def departed_leaves(matching: Matching) -> list[str]:
    """Return the topics of the workers who were in the last answer's stage and not in this one."""
    before, present = matching.last_answer, matching.pairing.left
    if before is None or (positions := before.left.old_to_new(present)) is None:
        return []
    left = [before.left[k] for k in np.flatnonzero(positions == NONE).tolist()]
    return [worker_leaf(worker) for worker in left]


def _changed(matching: Matching) -> dict[Id, list[Id]]:
    """Return a map whose keys are the workers that gained or lost a pair."""
    added = _by_worker(matching.added, matching.pairing.two_sided)
    return added | _by_worker(matching.removed, (matching.previous or matching.pairing).two_sided)


def _tasks_of(workers: list[Id], pairing: Pairing) -> dict[Id, list[Id]]:
    """Find all the tasks of these workers, old ones too, without reading the others' pairs."""
    (rows, cols), positions = pairing.pairs, pairing.left.find(workers)
    spans = (np.searchsorted(rows, positions, side).tolist() for side in ("left", "right"))
    return {
        worker: [pairing.right[col] for col in cols[start:stop].tolist()]
        for worker, start, stop in zip(workers, *spans, strict=True)
    }


def _by_worker(pairs: Iterable[tuple[Id, Id]], two_sided: bool) -> dict[Id, list[Id]]:
    """In a general stage each node is a worker, and its partner is its task."""
    held = defaultdict(list)
    for worker, task in pairs:
        held[worker].append(task)
        if not two_sided:
            held[task].append(worker)
    return held


def clearing_messages(leaves: Iterable[str], workers_of: Pairing | None = None) -> list[Outgoing]:
    """Make the empty messages that remove what the broker retains on these topics and workers'."""
    workers = () if workers_of is None else workers_of.left.values
    return [Outgoing(leaf, b"", retain=True) for leaf in (*leaves, *map(worker_leaf, workers))]

"""A 4-ary min-heap of events. None is ever changed: one that is out of date is dropped when due."""

from typing import Any

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.hints import choose

EVENT = np.dtype([("time", np.float64), ("node", np.int32), ("other", np.int32)])
Events = Any
"""An array of EVENT. The first is no event: its `node` counts them. Times past the last are inf, as
far as a parent can look."""
_SPARE = 6


def new_events(room: int) -> Events:
    events = np.empty(room + _SPARE, EVENT)
    events[:_SPARE] = (np.inf, 0, 0)
    return events


@inlined
def next_time(events: Events) -> float:
    return float(events[1]["time"])


@hot
def schedule(events: Events, time: float, node: int, other: int) -> bool:
    """False if there was no room."""
    at = events[0]["node"] + 1
    if at + _SPARE > len(events):
        return False
    events[0]["node"], events[np.uint64(at + _SPARE - 1)]["time"] = at, np.inf
    while at > 1 and events[np.uint64((at + 2) >> 2)]["time"] > time:
        events[np.uint64(at)] = events[np.uint64((at + 2) >> 2)]
        at = (at + 2) >> 2
    event = events[np.uint64(at)]
    event["time"], event["node"], event["other"] = time, node, other
    return True


@hot
def take(events: Events) -> tuple[int, int]:
    """Remove the next event, and return its nodes."""
    nodes, count = (int(events[1]["node"]), int(events[1]["other"])), events[0]["node"]
    last = events[np.uint64(count)]
    time, last["time"], events[0]["node"] = last["time"], np.inf, count - 1
    at = 1
    while 4 * at - 2 < count:
        child = _earlier(
            events, _earlier(events, 4 * at - 2, 4 * at - 1), _earlier(events, 4 * at, 4 * at + 1)
        )
        if events[np.uint64(child)]["time"] >= time:
            break
        events[np.uint64(at)], at = events[np.uint64(child)], child
    if count > 1:
        event = events[np.uint64(at)]
        event["time"], event["node"], event["other"] = time, last["node"], last["other"]
    return nodes


@inlined
def _earlier(events: Events, first: int, second: int) -> int:
    is_second = events[np.uint64(second)]["time"] < events[np.uint64(first)]["time"]
    return choose(is_second, second, first)

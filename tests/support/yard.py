"""Small streams for tests of the service."""

import numpy as np

GREEDY = {"penalty": 2, "mode": "greedy"}
PAIRED = {"penalty": 2, "mode": "window", "window": 2}
_SIDES = {"workers": ["ann", "bo"], "tasks": ["dock", "gate"]}
YARD = [
    {"stage": 0, **_SIDES, "costs": [[1, 4], [3, 2]]},
    {"stage": 1, **_SIDES, "costs": [[3, 2], [2, 3]]},
    {"stage": 2, **_SIDES, "costs": [[None, 2], [2, 3]]},
]
YARD_TOTALS = [3, 9, 17]
"""Under GREEDY."""


def tied_stream(seed, stages, size=6, general=False, forecasts=0):
    """Numbered stages with few distinct costs, so that answers depend on how ties are broken."""
    random = np.random.default_rng(seed)
    forms = []
    for _ in range(stages + forecasts):
        ids = [f"v{k}" for k in range(size + 1) if k != random.integers(size + 1)]
        costs = random.integers(0, 4, (len(ids), len(ids) if general else size))
        sides = {"nodes": ids} if general else {"workers": ids}
        forms.append({**sides, "costs": (costs + costs.T if general else costs).tolist()})
    messages = [{"stage": k, **form} for k, form in enumerate(forms[:stages])]
    for k, message in enumerate(messages if forecasts else []):
        message["forecast"] = forms[k + 1 : k + 1 + forecasts]
    return messages


def delta_stream(seed, stages, size=6, points=False, churn=True):
    """One full stage, of edges with tied costs or of points on a grid, and then only deltas.

    Each changes a worker and, with `churn`, replaces another.
    """
    random, ids = np.random.default_rng(seed), list(range(size))

    def of(workers):
        if points:
            places = random.integers(0, 4, (len(workers), 2))
            return {"workers": workers, "worker_points": places.tolist()}
        return {"edges": [[w, t, int(random.integers(4))] for w in workers for t in ids]}

    first = {"stage": 0, "workers": ids, "tasks": ids, **of(ids)}
    if points:
        first["task_points"] = random.integers(0, 4, (size, 2)).tolist()
    messages = [first]
    for k in range(1, stages):
        moved, replaced = random.choice(size, 2, replace=False).tolist()
        delta = {"change": of([moved])}
        if churn:
            delta["remove"] = {"workers": [replaced]}
            delta["add"] = {"workers": [replaced], **of([replaced])}
        messages.append({"stage": k, "base": k - 1, "delta": delta})
    return messages


def unnumbered(message):
    return {key: value for key, value in message.items() if key != "stage"}


def grid_stream(seed, stages, kind="equal", size=300):
    """Small deltas on enough tied points, or edges, for trees to be edited and the bound to follow.

    `kind` is equal, unequal, general or edges.
    """
    random = np.random.default_rng(seed)
    counts = {"workers": size, "tasks": size + 20 * (kind == "unequal")}
    counts = {"nodes": size} if kind == "general" else counts

    def placed(side, ids):
        if kind == "edges":
            ends = [(w, (w + step) % size) for w in ids for step in (0, 1, 2, 7, 30)]
            return {"edges": [[*pair, int(random.integers(3))] for pair in ends]}
        key = "points" if side == "nodes" else f"{side[:-1]}_points"
        return {side: ids, key: random.integers(0, 12, (len(ids), 2)).tolist()}

    first = {"stage": 0} if kind == "edges" else {"stage": 0, "distance": "manhattan"}
    for side, count in counts.items():
        first |= {side: list(range(count))} | placed(side, list(range(count)))
    messages = [first]
    for k in range(1, stages):
        side = "workers" if kind == "edges" else list(counts)[random.integers(len(counts))]
        *moved, replaced = random.choice(size, 3, replace=False).tolist()
        delta = {"change": placed(side, moved)}
        if random.random() < 0.3:
            delta["remove"] = {side: [replaced]}
            delta["add"] = {side: [replaced]} | placed(side, [replaced])
        messages.append({"stage": k, "base": k - 1, "delta": delta})
    return messages

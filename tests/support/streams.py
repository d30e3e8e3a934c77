"""Seeded random streams, small enough for `tests.support.brute`."""

import random
from itertools import combinations, product

from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage
from tests.support.brute import Table

FORMS = ("matrix", "edges", "points")
KINDS = ("two-sided", "general")


def random_settings(seed, **fixed):
    """A penalty, an objective and a coverage. Under `strict` many random stages are refused."""
    rng = random.Random(f"settings {seed}")
    return {
        "penalty": rng.choice([0, 0.5, 1, 2, 3, 7, 40]),
        "objective": rng.choice(["min", "max"]),
        "coverage": rng.choice(["full", "full", "optional", "optional", "strict"]),
        **fixed,
    }


def random_stream(
    seed,
    stages=3,
    *,
    kind=None,
    form=None,
    size=None,
    churn=None,
    forbidden=None,
    negative=None,
    rules=False,
    coverage=None,
):
    """Stage messages. The seed chooses each option that is left as None.

    `size` is the most workers, tasks or pairs of nodes; `churn` is the chance that a vertex misses
    a stage, and `forbidden` that a pair is. Positions are shuffled at every stage, and costs are
    multiples of 1/4, with many ties. `rules` adds pins and capacities and, if `coverage` is
    "optional", an unmatched cost.
    """
    rng = random.Random(f"stream {seed}")
    kind, form = kind or rng.choice(KINDS), form or rng.choice(FORMS)
    size = size or rng.randint(1, 3)
    churn = rng.choice([0, 0, 0.25]) if churn is None else churn
    forbidden = rng.choice([0, 0, 0.2, 0.5]) if forbidden is None else forbidden
    negative = rng.random() < 0.3 if negative is None else negative
    top, unit = rng.choice([(2, 1), (9, 1), (60, 0.25)])

    def cost():
        return None if rng.random() < forbidden else unit * rng.randint(-top * negative, top)

    def present(ids):
        return [name for name in rng.sample(ids, len(ids)) if rng.random() >= churn]

    messages = []
    for _ in range(stages):
        if kind == "general":
            sides = {"nodes": present([k if k % 2 else f"n{k}" for k in range(2 * size)])}
        else:
            workers = [k if k % 2 else f"w{k}" for k in range(size)]
            sides = {"workers": present(workers), "tasks": present(range(size))}
        body = _points(rng, sides, forbidden) if form == "points" else _costs(sides, form, cost)
        message = sides | body
        messages.append(message | _rules(rng, message, coverage) if rules else message)
    return messages


def problems_of(messages, **settings):
    return [Stage.from_dict(message).problem(Settings(**settings)) for message in messages]


def _costs(sides, form, cost):
    if "nodes" in sides:
        left = right = sides["nodes"]
        costs = {pair: cost() for pair in combinations(left, 2)}
    else:
        left, right = sides["workers"], sides["tasks"]
        costs = {pair: cost() for pair in product(left, right)}
    if form == "edges":
        return {"edges": [[u, v, value] for (u, v), value in costs.items() if value is not None]}
    if "nodes" in sides:
        costs |= {(v, u): value for (u, v), value in costs.items()}
    return {"costs": [[costs.get((u, v), 0) for v in right] for u in left]}


def _points(rng, sides, forbidden):
    keys = {"nodes": "points", "workers": "worker_points", "tasks": "task_points"}
    body = {
        keys[side]: [[rng.randint(0, 8), rng.randint(0, 8)] for _ in ids]
        for side, ids in sides.items()
    }
    body["distance"] = rng.choice(["euclidean", "manhattan"])
    return body | {"max_distance": 9.5 - 8 * forbidden} if forbidden else body


def _rules(rng, message, coverage):
    rules = {}
    if "workers" in message and rng.random() < 0.5:
        rules["capacities"] = {w: rng.choice([0, 1, 1, 2, 3]) for w in message["workers"]}
    table = Table(message | rules)
    pairs = [pair for pair in table.costs if all(table.room[end] for end in table.ends(pair))]
    if pairs and rng.random() < 0.5:
        pair = rng.choice(pairs)
        rules["pins"] = [sorted(pair, key=str) if table.general else list(pair)]
    if coverage == "optional" and rng.random() < 0.5:
        rules["unmatched_cost"] = rng.choice([0.5, 2, 6])
    return rules

"""Small random streams that mix prices, pins, capacities and `current`, in every form."""

import random
from itertools import islice

from benchmarks.fleets import moving_fleet
from tests.support import brute
from tests.support.solvable import Solvable


def priced_stream(seed, length=4, most=4):
    """Return stage messages and settings. All numbers are whole or halves, so sums are exact."""
    rng = random.Random(seed)
    settings = {
        "penalty": rng.choice([0, 1, 3, 8]),
        "objective": rng.choice(["min", "min", "min", "max"]),
        "coverage": rng.choice(["full", "optional"]),
    }
    if settings["objective"] == "min":
        settings["charge"] = rng.choice(["new_pairs", "reassignments"])
    general, form = rng.random() < 0.35, rng.choice(["costs", "edges", "points"])
    share, churn = rng.choice([0.2, 0.5, 0.9]), rng.choice([0, 0.25])
    messages = []
    for _ in range(length):
        sizes = {"nodes": most + 2} if general else {"workers": most - seed % 2, "tasks": most}
        sides = {
            side: [f"{side[0]}{k}" for k in rng.sample(range(n), n) if rng.random() >= churn]
            or [f"{side[0]}0"]
            for side, n in sizes.items()
        }
        message = sides | _costs(rng, form, sides)
        messages.append(message | _rules(rng, message, sides, settings, share))
    return messages, settings


def priced_cases(seeds):
    """Yield streams of one to five stages, with their optima."""
    for seed in seeds:
        messages, settings = priced_stream(seed, 1 + seed % 5, 3 if seed % 8 else 4)
        yield Solvable(messages, settings, brute.optimum(messages, **settings))


def priced_fleet(size, length, seed=0):
    """Return stages of moving points, with ids replaced. Every other worker has its own penalty."""
    return [
        {
            "workers": fleet.workers.tolist(),
            "tasks": fleet.tasks.tolist(),
            "worker_points": fleet.worker_points.tolist(),
            "task_points": fleet.task_points.tolist(),
            "penalties": {k: 0.5 + k % 5 for k in fleet.workers.tolist() if k % 2},
            "unmatched_costs": {
                "workers": {k: 0.5 + k % 3 / 2 for k in fleet.workers.tolist()},
                "tasks": {k: 0.5 + k % 4 for k in fleet.tasks.tolist()},
            },
        }
        for fleet in islice(moving_fleet(size, size, 0.5, 0.08, seed), length)
    ]


def _costs(rng, form, sides):
    left, right = sides.get("workers") or sides["nodes"], sides.get("tasks") or sides["nodes"]
    if form == "points":
        keys = {"nodes": "points", "workers": "worker_points", "tasks": "task_points"}
        points = {
            keys[side]: [[rng.randrange(8), rng.randrange(8)] for _ in ids]
            for side, ids in sides.items()
        }
        return points | {"distance": "manhattan", "max_distance": rng.choice([4, 7, 20])}
    allowed = rng.choice([0.4, 0.8, 1])
    costs = {
        (u, v): rng.randrange(-2, 12)
        for u in left
        for v in right
        if (left is not right or u < v) and rng.random() < allowed
    }
    if form == "edges":
        return {"edges": [[u, v, cost] for (u, v), cost in costs.items()]}
    return {"costs": [[costs.get((u, v), costs.get((v, u))) for v in right] for u in left]}


def _rules(rng, message, sides, settings, share):
    def prices(ids):
        chosen = {name: rng.choice([0, 1, 2, 5, 13]) for name in ids if rng.random() < 0.6}
        return chosen if rng.random() < 0.7 else [list(item) for item in chosen.items()]

    rows, rules = sides.get("workers") or sides["nodes"], {}
    if rng.random() < share:
        rules["penalties"] = prices(rows)
    if rng.random() < share:
        rules["unmatched_costs"] = {side: prices(ids) for side, ids in sides.items()}
    if settings["coverage"] == "optional" and rng.random() < 0.6:
        rules["unmatched_cost"] = rng.choice([2, 6])
    if "workers" in sides and rng.random() < 0.25:
        rules["capacities"] = {name: rng.choice([0, 2, 3]) for name in rows[:2]}
    if rng.random() < share / 2:
        rules["current"] = _current(rng, sides, rules.get("capacities", {}))
    if rng.random() < 0.2:
        table = brute.Table(message | rules)
        free = [pair for pair in table.costs if all(table.room[end] for end in table.ends(pair))]
        rules["pins"] = [sorted(pair) if table.general else list(pair) for pair in free[:1]]
    return rules


def _current(rng, sides, capacities):
    if "nodes" in sides:
        nodes = rng.sample([*sides["nodes"], "gone"], len(sides["nodes"]))
        return [list(pair) for pair in zip(nodes[::2], nodes[1::2], strict=False)]
    places = [*sides["workers"], *capacities, "gone"]
    pairs = zip(rng.sample(places, len(places)), [*sides["tasks"], "done"], strict=False)
    return [list(pair) for pair in pairs if rng.random() < 0.8]

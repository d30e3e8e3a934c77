"""Optima by enumeration, in exact fractions, straight from stage messages.

Nothing here uses the package. A matching is a frozenset of pairs; a two-sided pair is the tuple
(worker, task) and a general one the frozenset of its nodes. Values are in the user's terms: under
`max` they are profits. `settings` are those of `Engine`; `mode` and the like are ignored.
"""

import math
from collections import Counter
from fractions import Fraction
from itertools import product


class RefusedError(Exception):
    """Coverage is `strict`, and the stage has no perfect matching."""


class Table:
    """One stage message: `costs` by pair, and each vertex's `room` for pairs."""

    def __init__(self, message):
        self.message = message
        self.general = not (
            "worker_points" in message
            or ("costs" in message and "nodes" not in message)
            or ("workers" in message and "tasks" in message)
        )
        left, right = self._sides()
        self.costs = {
            self.pair(u, v): Fraction(cost)
            for u, v, cost in self._entries(left, right)
            if cost is not None and math.isfinite(cost) and not (self.general and u == v)
        }
        if self.general:
            self.room = dict.fromkeys(left, 1)
        else:
            capacities = dict(message.get("capacities", {}))
            self.room = {("worker", w): capacities.get(w, 1) for w in left}
            self.room |= {("task", t): 1 for t in right}
        self.pins = self.matching(message.get("pins", ()))
        self.penalties = dict(message.get("penalties", {}))
        self.fines = {
            name if self.general else (side.removesuffix("s"), name): fine
            for side, fines in message.get("unmatched_costs", {}).items()
            for name, fine in dict(fines).items()
        }

    def pair(self, u, v):
        return frozenset((u, v)) if self.general else (u, v)

    def matching(self, pairs):
        """From a list of pairs of ids, such as `Matching.pairs`."""
        return frozenset(self.pair(u, v) for u, v in pairs)

    def ends(self, pair):
        return tuple(pair) if self.general else (("worker", pair[0]), ("task", pair[1]))

    def matchings(self, coverage):
        """Every matching that the coverage and the rules allow."""
        found = [(self.pins, Counter(end for pair in self.pins for end in self.ends(pair)))]
        for pair in [pair for pair in self.costs if pair not in self.pins]:
            u, v = ends = self.ends(pair)
            found += [
                (pairs | {pair}, load + Counter(ends))
                for pairs, load in found
                if load[u] < self.room[u] and load[v] < self.room[v]
            ]
        most = max(len(pairs) for pairs, _ in found)
        if coverage == "strict" and 2 * most != sum(self.room.values()):
            raise RefusedError
        return [pairs for pairs, _ in found if coverage == "optional" or len(pairs) == most]

    def value(self, matching, maximise):
        covered = {end for pair in matching for end in self.ends(pair)}
        default = self.message.get("unmatched_cost", 0)
        fine = sum(Fraction(self.fines.get(end, default)) for end in self.room.keys() - covered)
        return sum(self.costs[pair] for pair in matching) + (-fine if maximise else fine)

    def charged(self, before, after, objective="min", charge="new_pairs", **_):
        """The pairs that pay the penalty between two matchings, or under `max` earn it."""
        before = self.matching(self.message["current"]) if "current" in self.message else before
        if before is None:
            return frozenset()
        if objective == "max":
            return after & before
        if charge == "new_pairs":
            return after - before
        lost = before - after
        return {
            pair
            for pair in lost
            if isinstance(pair, frozenset) == self.general
            and all(end in self.room for end in self.ends(pair))
        }

    def transition(self, before, after, penalty, **settings):
        pairs = self.charged(before, after, **settings)
        if not self.penalties:
            return Fraction(penalty) * len(pairs)
        payers = [end for pair in pairs for end in (pair if self.general else pair[:1])]
        paid = sum(Fraction(self.penalties.get(payer, penalty)) for payer in payers)
        return Fraction(paid, 2 if self.general else 1)

    def _sides(self):
        message = self.message
        if self.general:
            named = [end for edge in message.get("edges", ()) for end in edge[:2]]
            nodes = message.get("nodes", range(len(message.get("points", ()))))
            return [list(dict.fromkeys([*nodes, *named]))] * 2
        rows = message.get("costs", message.get("worker_points", ()))
        cols = message.get("task_points", rows[0] if len(rows) else ())
        return message.get("workers", range(len(rows))), message.get("tasks", range(len(cols)))

    def _entries(self, left, right):
        message = self.message
        if "edges" in message:
            return message["edges"]
        cells = product(enumerate(left), enumerate(right))
        if "costs" in message:
            return [(u, v, message["costs"][i][j]) for (i, u), (j, v) in cells]
        here = message["points" if self.general else "worker_points"]
        there = message["points" if self.general else "task_points"]
        return [(u, v, _distance(here[i], there[j], message)) for (i, u), (j, v) in cells]


def optimum(messages, previous=None, **settings):
    """The best total of a stream. `previous` is a matching made by `Table.matching`."""
    maximise, coverage = _read(**settings)
    best = max if maximise else min
    totals = {previous: Fraction(0)}
    for table in map(Table, messages):
        totals = {
            matching: table.value(matching, maximise)
            + best(
                so_far + table.transition(before, matching, **settings)
                for before, so_far in totals.items()
            )
            for matching in table.matchings(coverage)
        }
    return best(totals.values())


def total(messages, answers, previous=None, **settings):
    """The total of `answers`, a list of pairs of ids for each stage. Asserts that each is legal."""
    maximise, coverage = _read(**settings)
    so_far = Fraction(0)
    for table, pairs in zip(map(Table, messages), answers, strict=True):
        matching = table.matching(pairs)
        assert len(matching) == len(pairs), f"{pairs} repeats a pair"
        assert matching in table.matchings(coverage), f"{pairs} is illegal in {table.message}"
        so_far += table.value(matching, maximise) + table.transition(previous, matching, **settings)
        previous = matching
    return so_far


def named(problems, matchings):
    """Pairs by position as the `answers` that `total` takes."""
    return [
        [(problem.left[i], problem.right[j]) for i, j in zip(*pairs, strict=True)]
        for problem, pairs in zip(problems, matchings, strict=True)
    ]


def _read(objective="min", coverage=None, **_):
    maximise = objective == "max"
    return maximise, coverage or ("optional" if maximise else "full")


def _distance(p, q, message):
    kind = message.get("distance", "euclidean")
    if kind == "haversine":
        (a, x), (b, y) = map(math.radians, p), map(math.radians, q)
        half = math.sin((a - b) / 2) ** 2 + math.cos(a) * math.cos(b) * math.sin((x - y) / 2) ** 2
        length = 2 * 6_371_008.8 * math.asin(min(1, math.sqrt(half)))
    elif kind == "manhattan":
        length = sum(abs(x - y) for x, y in zip(p, q, strict=True))
    else:
        length = math.dist(p, q)
    return length if length <= message.get("max_distance", math.inf) else None

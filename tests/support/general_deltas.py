"""Seeded streams of deltas to a general graph, each beside the full stage that it stands for."""

from copy import deepcopy
from itertools import product

import numpy as np

from streaming_mpm.model.graphs import DISTANCES
from tests.support.general_graphs import COSTS

KINDS = [*COSTS, "spiked", "drifting", "points", "grid"]
_RULES = [*product(("min", "max"), ("full", "optional")), ("min", "strict"), ("min", "full")]


class World:
    """Nodes and edges in plain dicts. Nodes leave, join, and come back under their old ids.

    Some "spiked" costs are far from the rest, and "drifting" ones grow or shrink at every stage.
    Points lie in clusters, which make nested blossoms; on a "grid" many coincide.
    """

    def __init__(self, seed, kind, size):
        rng = self.rng = np.random.default_rng([seed, size])
        objective, coverage = _RULES[seed % len(_RULES)]
        penalty = float(rng.choice([0, 0, 0.3, 1, 4]))
        self.settings = {"penalty": penalty, "objective": objective, "coverage": coverage}
        self.extra = {"unmatched_cost": int(rng.integers(5))} if coverage == "optional" else {}
        self.kind, self.has_points = kind, kind in ("points", "grid")
        self.degree, self.churn = rng.choice([2, 5, 40]), rng.choice([0, 1, 3])
        self.scale, self.drift = 1.0, rng.choice([1 / 8, 8]) if kind == "drifting" else 1
        self.centres = rng.uniform(0, 3 * size**0.5, (1 + size // rng.choice([1, 3, 15]), 2))
        self.spread, distance = rng.choice([0.3, 2]), str(rng.choice(DISTANCES))
        reach = rng.choice([np.inf, np.inf, 2, 5]) * (1e5 if distance == "haversine" else 1)
        self.measure = {"distance": distance, "max_distance": reach if reach < np.inf else None}
        size += size % 2 if coverage == "strict" else 0
        self.nodes, self.edges, self.joined = {v: self._point() for v in range(size)}, {}, size
        self._set(self._edges_at(list(self.nodes), self.degree // 2))

    def full(self):
        if self.has_points:
            return {**self._listed(self.nodes), **self.measure, **self.extra}
        edges = [[*pair, cost] for pair, cost in self.edges.items()]
        return {"nodes": list(self.nodes), "edges": edges, **self.extra}

    def step(self):
        """A delta with no base, and the world that it leads to. This one only draws anew."""
        after = deepcopy(self, {id(self.rng): self.rng})
        return {"delta": after._change(), **self.extra}, after

    def _change(self):
        rng, most = self.rng, self.churn + 1
        self.scale *= self.drift
        gone = self._some(self.nodes, rng.integers(most))
        count = len(gone) if rng.random() < 0.6 else rng.integers(most)
        back = gone[: min(count, rng.integers(2))]
        new = [*back, *range(self.joined, self.joined + count - len(back))]
        self.joined += count
        self.nodes = {v: point for v, point in self.nodes.items() if v not in gone}
        self.edges = {pair: cost for pair, cost in self.edges.items() if not {*pair} & {*gone}}
        touched = self._some(self.nodes, rng.integers(4))
        self.nodes |= {v: self._point() for v in new}
        delta = {"remove": {"nodes": gone}, "add": self._listed(new)}
        if self.has_points:
            self.nodes |= {v: self._point(self.nodes[v]) for v in touched}
            return delta | {"change": self._listed(touched)}
        held = [pair for pair in self.edges if {*pair} & {*touched}]
        edits = {pair: self._cost() for pair in held if rng.random() < 0.7}
        edits |= self._edges_at(new, self.degree) | self._edges_at(touched, 1)
        cut = [pair for pair in held if pair not in edits or rng.random() < 0.1]
        edits = {pair: cost for pair, cost in edits.items() if pair not in cut}
        self._set(edits | dict.fromkeys(cut))
        delta["remove"]["edges"] = [list(pair) for pair in cut]
        return delta | {"change": {"edges": [[v, u, cost] for (u, v), cost in edits.items()]}}

    def _some(self, among, count):
        return self.rng.choice(list(among), min(count, len(among)), replace=False).tolist()

    def _listed(self, nodes):
        points = {"points": [self.nodes[v] for v in nodes]} if self.has_points else {}
        return {"nodes": list(nodes), **points}

    def _point(self, old=None):
        point = self.rng.choice(self.centres) if old is None or self.rng.random() < 0.5 else old
        point = (point + self.rng.normal(0, self.spread, 2)).clip(-90, 90)
        return (point.round() if self.kind == "grid" else point).tolist()

    def _cost(self):
        cost = self.scale * float(COSTS.get(self.kind, COSTS["floats"])(self.rng, 1)[0])
        is_spike = self.kind == "spiked" and self.rng.random() < 0.3 / self.degree
        return cost * float(self.rng.choice([1e-16, 1e-6, 1e3, 1e16])) if is_spike else cost

    def _edges_at(self, nodes, count):
        pairs = (
            []
            if self.has_points
            else [(u, v) for u in nodes for v in self._some(self.nodes, count)]
        )
        return {(min(pair), max(pair)): self._cost() for pair in pairs if pair[0] != pair[1]}

    def _set(self, edits):
        self.edges = {pair: cost for pair, cost in (self.edges | edits).items() if cost is not None}

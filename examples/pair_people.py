"""Pair colleagues week by week, from networkx graphs and back to them.

An edge's `benefit` is what two people gain from a week together. A pair that stays together earns
the penalty on top, since it needs no time to settle in.
"""

import random

import networkx as nx

from streaming_mpm import Engine, Stage

PEOPLE = ["ann", "bo", "cy", "di", "ed", "flo", "gus", "hal"]


def week_graph(rng: random.Random) -> nx.Graph:
    """Someone is away each week, and not everyone can work with everyone."""
    graph = nx.complete_graph(PEOPLE)
    graph.remove_node(rng.choice(PEOPLE))
    graph.remove_edges_from(rng.sample(list(graph.edges), 5))
    for _, _, data in graph.edges(data=True):
        data["benefit"] = rng.randint(1, 9)
    return graph


def main() -> None:
    rng = random.Random(1)
    engine = Engine(penalty=3, objective="max", mode="window", window=2)
    matchings = []
    for _ in range(5):
        matchings += engine.push(Stage.from_graph(week_graph(rng), weight="benefit"))
    matchings += engine.flush()  # the fifth week is still waiting for a sixth

    for matching in matchings:
        graph = matching.to_graph()
        pairs = ", ".join(f"{u} + {v}" for u, v in graph.edges)
        alone = ", ".join(nx.isolates(graph))
        print(f"week {matching.stage}: {pairs}; alone: {alone}; kept {matching.kept}")
    print(f"total benefit {engine.total:g}")


if __name__ == "__main__":
    main()

"""Certify very many small graphs, outside CI: `python -m tests.matching.general.million`.

The graphs come as streams of four stages, with changing costs and members. A request has a fixed
cost far above that of a small graph, so `--together` of them are the components of one request:
its certificate proves each of them. With `--together 1` they also come as matrices and points.
"""

import argparse
from functools import partial

import numpy as np
from tqdm import trange

from streaming_mpm.matching.general.certificate import check
from streaming_mpm.model.graphs import EdgeGraph, Edges
from tests.support.general_graphs import COSTS, graphs, solved_stream

STAGES = 4
SIZES = (4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 17, 20, 26)


def side_by_side(parts, rng, size, kind):
    """Endless graphs of `parts` separate parts, each with a density of its own."""
    first = np.arange(parts)[:, None] * (size // parts)
    rows, cols = ((first + ends).ravel() for ends in np.triu_indices(size // parts, 1))
    density = np.repeat(rng.uniform(0.15, 1, parts), len(rows) // parts)
    costs, changed, share = np.zeros(len(rows)), True, rng.choice([0.002, 0.01, 0.2, 1])
    while True:
        if kind == "points":
            points = rng.random(size) + 1j * rng.random(size)
            fresh = np.abs(points[rows] - points[cols])
        else:
            fresh = COSTS[kind](rng, len(rows))
        costs = np.where(changed, np.where(rng.random(len(rows)) < density, fresh, np.inf), costs)
        allowed, changed = costs < np.inf, rng.random(len(rows)) < share
        edges = Edges(rows[allowed], cols[allowed], costs[allowed])
        yield EdgeGraph.from_sorted(edges, (size, size), False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", type=int, default=1_000_000)
    parser.add_argument("--together", type=int, default=50)
    options = parser.parse_args()
    parts, certified = options.together, 0
    source = graphs if parts == 1 else partial(side_by_side, parts)
    for seed in trange(options.graphs // (STAGES * parts), mininterval=10, unit="stream"):
        size = parts * SIZES[seed % len(SIZES)]
        try:
            for request, optimum in solved_stream(seed, size, STAGES, source=source):
                check(request, optimum.certificate())
                certified += parts
        except Exception as error:
            error.add_note(f"in the stream with seed {seed}")
            raise
    print(f"{certified:,} graphs certified")


if __name__ == "__main__":
    main()

"""Choose the pairs that a tick looks at, when there are too many to cost them all.

Each task lists its nearest workers, but that is not enough: a thousand tasks at one depot would all
list the same few. So workers and tasks are also dealt at random into parts, at several scales, and
each task lists the nearest workers of its own part. At the last scale, a part is so small that all
its tasks can be served from their lists. The deal differs from tick to tick.
"""

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.graphs import EARTH_RADIUS_METRES, Edges


def shortlist(costs: PairCosts, offers: Pairs) -> Edges:
    """Return some allowed pairs for each task that has any, and the offers in force."""
    n_cols = costs.shape[1]
    rng = np.random.default_rng(abs(hash(costs.schedule.now)))
    origins, places = _coordinates(costs)
    most_parts = -(-n_cols // tuning.NEAREST)
    cells, groups = [offers.rows * n_cols + offers.cols], list(costs.skill_groups())
    for skilled, alike in groups:
        rows, cols = rng.permutation(skilled), rng.permutation(alike)
        for parts in _scales(min(most_parts, -(-len(rows) // tuning.NEAREST))):
            near = _nearest_in_parts(origins[rows], places[cols], parts)
            cells.append(rows[near.rows] * n_cols + cols[near.cols])
    edges = _allowed(costs, cells)
    # Shifts and declines may have ruled out all that a task listed, though others could do it.
    is_bare = np.bincount(edges.cols, minlength=n_cols) == 0
    if not is_bare.any():
        return edges
    cells = [edges.rows * n_cols + edges.cols]
    for skilled, alike in groups:
        if len(skilled) and len(bare := alike[is_bare[alike]]):
            _, too_far, too_late = costs.look_nearby(skilled, bare)
            for col in bare[~(too_far | too_late)]:
                cells.append(_spread(costs, skilled, col, rng) * n_cols + col)
    return _allowed(costs, cells)


def _coordinates(costs: PairCosts) -> tuple[Floats, Floats]:
    """Place workers and tasks in a cube of side 1. One more axis sets busy workers further off."""
    unit = EARTH_RADIUS_METRES if costs.trips.distance == "haversine" else 1.0
    origins, places = costs.trips.embedded
    origins = np.column_stack([origins, costs.free_in * costs.free.speeds / unit])
    both = np.vstack([origins, np.column_stack([places, np.zeros(len(places))])])
    both -= both.min(axis=0)
    both /= both.max() or 1.0
    return both[: len(origins)], both[len(origins) :]


def _scales(most_parts: int) -> list[int]:
    """Return the numbers of parts, from `most_parts` down to 1, in about equal ratios."""
    if most_parts <= 1:
        return [1] * most_parts
    steps = max(round(np.log(most_parts) / np.log(tuning.SCALE_STEP)), 1)
    return [round(most_parts ** (step / steps)) for step in range(steps + 1)]


def _nearest_in_parts(origins: Floats, places: Floats, parts: int) -> Pairs:
    """Deal both sides into parts in turn, and pair each place with its part's nearest origins."""
    from scipy.spatial import KDTree  # It is slow to import, and small fleets never need it.

    # One tree serves all the parts, which a last axis keeps further apart than the cube is wide.
    gap = float(origins.shape[1])
    part_of = np.arange(len(origins)) % parts
    rows = np.flatnonzero(part_of < len(places))
    points = np.column_stack([origins[rows], part_of[rows] * gap])
    tree = KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)
    asked = np.column_stack([places, np.arange(len(places)) % parts * gap])
    found = np.asarray(tree.query(asked, tuning.NEAREST, distance_upper_bound=gap)[1])
    cols, ranks = np.nonzero(found < len(rows))
    return Pairs(rows[found[cols, ranks]], cols)


def _spread(costs: PairCosts, rows: Ints, col: int, rng: np.random.Generator) -> Ints:
    """Cost a task with all of `rows`. Return the cheapest that are allowed, and some at random."""
    column = costs.at(rows, np.array([col]))
    allowed = np.flatnonzero(column < np.inf)
    if len(allowed) <= 2 * tuning.NEAREST:
        return rows[allowed]
    cheapest = allowed[np.argpartition(column[allowed], tuning.NEAREST)[: tuning.NEAREST]]
    return rows.take(np.concatenate([cheapest, rng.choice(allowed, tuning.NEAREST)]))


def _allowed(costs: PairCosts, cells: list[Ints]) -> Edges:
    flat = np.sort(np.concatenate(cells))
    rows, cols = np.divmod(flat[np.diff(flat, prepend=-1) > 0], costs.shape[1])
    edges = Edges(rows, cols, costs.at(rows, cols))
    return edges.take(edges.costs < np.inf)

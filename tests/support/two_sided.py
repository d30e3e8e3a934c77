"""Random two-sided streams in any form, with capacities, prices, and costs in tiers."""

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from streaming_mpm import Stage


def ruled_stream(rng, form, shape, coverage, most_capacity=1, huge=0.0, length=3):
    """Yield what `flows.follow_exactly` takes. Some costs or prices are multiples of `huge`."""
    points = [rng.random((count, 2)) for count in shape]
    reach, has_own, is_whole = rng.choice([0.15, 0.3, 9]), rng.random() < 0.4, rng.random() < 0.3
    for _ in range(length):
        points = [side + rng.normal(0, 0.05, side.shape) for side in points]
        price = rng.choice([0.25, 0.7 * huge]) if coverage == "optional" else 0.0
        left_out, rules = [np.full(count, price) for count in shape], {"unmatched_cost": price}
        if has_own:
            left_out = [rng.choice([0, 0.1, 0.5, 0.7 * huge], count) for count in shape]
            listed = (dict(enumerate(side.tolist())) for side in left_out)
            rules["unmatched_costs"] = dict(zip(("workers", "tasks"), listed, strict=True))
        capacities = np.ones(shape[0], int)
        if most_capacity > 1:
            capacities = rng.integers(0, most_capacity + 1, shape[0])
            rules["capacities"] = dict(enumerate(capacities.tolist()))
        costs = cdist(*points)
        costs[costs > reach] = np.inf
        if form == "points":
            sides = dict(zip(("worker_points", "task_points"), points, strict=True))
            yield (
                Stage.from_points(**sides, max_distance=reach, **rules),
                costs,
                capacities,
                left_out,
            )
            continue
        costs = np.round(costs * 10) if is_whole else costs
        if huge:
            tiers = huge * rng.choice([1, 1, 1, rng.choice([1, 2, -0.37]), np.inf], shape)
            costs = np.where(costs > 0.3, tiers, costs)
        allowed = np.nonzero(np.isfinite(costs))
        given = costs if form == "matrix" else coo_array((costs[allowed], allowed), shape=shape)
        yield Stage.from_matrix(given, **rules), costs, capacities, left_out

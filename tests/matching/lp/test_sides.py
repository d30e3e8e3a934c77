"""What one side of a stage pays at least, against every way to fill its places."""

from itertools import product

import numpy as np
import pytest

from streaming_mpm.matching.lp.sides import OPTIONAL, level_and_paid


@pytest.mark.parametrize("seed", range(60))
def test_the_least_paid_is_that_of_the_best_way_to_fill_the_places(seed):
    rng = np.random.default_rng(seed)
    room, prices = rng.integers(0, 3, 5), rng.integers(-4, 5, 5) * 1.0
    unmatched_cost = rng.integers(0, 4, 5) * float(seed % 2)
    spare = OPTIONAL if seed % 3 == 0 else int(rng.integers(0, room.sum() + 1))
    fillings = map(np.array, product(*(range(places + 1) for places in room)))
    best = min(
        filled @ prices + unmatched_cost[filled == 0].sum()
        for filled in fillings
        if spare in (OPTIONAL, room.sum() - filled.sum())
    )
    side, none, scratch = (room, unmatched_cost, spare), np.empty(0), np.empty(room.sum())
    assert best - 1e-11 < level_and_paid(side, prices, none, scratch, True) <= best
    capped = np.minimum(prices, level_and_paid(side, prices, none, scratch, False) + unmatched_cost)
    assert level_and_paid(side, capped, none, scratch, True) == pytest.approx(best, abs=1e-11)

"""The features from which a pair's later costs are predicted.

A stored array of them has a row for each feature and a column for each pair. Their order is
part of the stored format. All but the last are costs, measured in *units*: a unit is the penalty
plus the feed's median change of a cost between two stages.

SLACK        The pair's cost, less the duals of its ends.
PRICE        Its column's dual, less that of one other column tracked for its row. It affects no
             choice, but without it the fit would mistake duals for costs that persist.
STEP         The last change of its cost.
NEXT_STEP    The next change, if its points repeat their last move. It is 0 without points.
MEAN_GAP     The running mean of its cost, less its cost.
INVERSE_AGE  1 ÷ the number of stages for which it has been tracked.
"""

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import inlined
from streaming_mpm.matching.tracking.tuning import FEATURE_LIMIT
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Ints

Float32s = NDArray[np.float32]
COUNT = 6
SLACK, PRICE, STEP, NEXT_STEP, MEAN_GAP, INVERSE_AGE = range(COUNT)
Observed = tuple[Ints, Ints, Floats, Floats, Floats]
"""The tracked pairs that a new stage still has: their rows and columns in it, their costs, a row of
features for each at the last stage's duals, and their stability."""
NOT_OBSERVED: Observed = (*NO_PAIRS, np.empty(0), np.empty((0, COUNT)), np.empty(0))


@inlined
def clipped(feature: float) -> float:
    """Clip a feature. NaN, which costs near the largest float can give, gets the limit."""
    return max(feature if feature < FEATURE_LIMIT else FEATURE_LIMIT, -FEATURE_LIMIT)

"""Lower bounds on the loss of any sequence of matchings, by Lagrangian relaxation.

`lagrangian` turns any prices on the columns into a bound, for the `terms` of each stage. A bound's
validity rests on those two modules, on `credit` for the transitions, on `incremental` for deltas,
and on the exactness of `match`. The others look for good prices:

- `dual_ascent` for a whole stream, from its LP `relaxation` with `odd_sets`;
- `running` for a live feed, with `repricing` after deltas.

Their constants were set by hand. They trade time against how tight a bound is, and no value of them
makes one invalid.
"""

from streaming_mpm.multistage.bounds.dual_ascent import certified_bound
from streaming_mpm.multistage.bounds.running import RunningBound

__all__ = ["RunningBound", "certified_bound"]

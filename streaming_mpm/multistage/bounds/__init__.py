"""Lower bounds on the loss of any sequence of matchings.

`pricing` turns any prices into a proof, and is all that a bound's validity rests on, besides the
exactness of `match`. The other modules look for good prices.
"""

from streaming_mpm.multistage.bounds.dual_ascent import certified_bound
from streaming_mpm.multistage.bounds.running import RunningBound

__all__ = ["RunningBound", "certified_bound"]

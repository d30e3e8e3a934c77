"""The tuned values of patient mode, which are compiled into its kernels.

No value can make an answer illegal, but each can change which answer is given.
`python -m benchmarks modes` measures the effect on totals. Which streams each value was chosen on
is not recorded, so try a change on other streams too. `features` defines the *unit*.
"""

# Which pairs are tracked. More pairs find more lasting savings, for more time and state.

FIRST_PAIRS_PER_ROW, FEWEST_PAIRS_PER_ROW, MOST_PAIRS_PER_ROW = 6.0, 4.0, 12.0
"""Each row offers this many of its cheapest pairs for tracking. The number adapts to the feed."""
TARGET_MISS_RATE = 0.025
"""Rows offer more pairs while more than this share of the chosen pairs were not tracked."""
TRACKED_PER_OFFERED = 1.4
"""The limit on tracked pairs is this multiple of what the rows of a full matching offer."""
FEATURE_LIMIT = 20.0
"""Features are clipped to this many units, and a pair whose slack and step exceed it is dropped.
A lower limit loses evidence. A higher one lets costs that stand for "forbidden" spoil the fit."""

# How the cost-to-go model is fitted.

FORGETTING_FACTOR = 0.93
"""This share of the evidence survives each stage. Less adapts sooner, but fits more noise."""
RUNNING_MEAN_RATE = 0.15
"""A new cost has at least this weight in its pair's mean. More follows drift, and noise too."""
PRIOR_STAYED, PRIOR_ENDED = 0.7, 0.3
"""A new feed starts with these counts of pairs that lasted one more stage, and that did not."""
RIDGE = 0.01
"""The fit is regularised by this share of each feature's variance. More is steadier, but biased."""
SHRINKAGE = 5.0
"""Chance is taken to explain this multiple of the noise: once for each feature but the price.
More stays nearer to greedy mode, which is optimal on independent costs and poor on lasting ones."""

# How far a prediction is acted on. Further means earlier moves, and more wasted ones.

HORIZON_SCALE, HORIZON_POWER = 0.4, 0.7
"""The horizon is scale × (a pair's mean life in stages) ^ power. It is shorter than that life,
since waiting keeps the choice open."""
HORIZON_PER_AGE, LONGEST_HORIZON = 0.5, 100.0
"""The horizon is also at most this share of the feed's age, and at most this many stages."""
DRIFT_LIMIT = 0.5
"""A predicted drift is clipped to this many penalties, since one more change can drop any pair."""
TREND_LIMIT = 0.5
"""A trend is clipped to this many penalties, so that no move is made before it saves anything."""
PRIOR_DRIFT_DEVIATIONS = 0.5
"""An untracked pair is taken to drift worse than the mean by this many standard deviations."""
STABILITY_GROWTH = 0.5
"""A cost that has been stable for some stages is expected to last this share of them more."""
STABILITY_SCALE = 0.7
"""A pair counts as stable for at most this × (penalty ÷ the largest step at its ends) ^ (2/3)."""

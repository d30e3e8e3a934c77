"""The tuned values of patient and lookahead modes. Greedy and window modes have none.

No value can make an answer illegal, but each can change which answer is given.
`python -m benchmarks modes` measures the effect on totals. Which streams each value was chosen on
is not recorded, so try a change on other streams too. `history.features` defines the *unit*.
"""

# Patient: which pairs are tracked. More pairs find more lasting savings, for more time and state.

FIRST_PAIRS_PER_ROW, FEWEST_PAIRS_PER_ROW, MOST_PAIRS_PER_ROW = 6.0, 4.0, 12.0
"""Each row offers this many of its cheapest pairs for tracking. The number adapts to the feed."""
TARGET_MISS_RATE = 0.025
"""Rows offer more pairs while more than this share of the chosen pairs were not tracked."""
TRACKED_PER_OFFERED = 1.4
"""The limit on tracked pairs is this multiple of what the rows of a full matching offer."""
FEATURE_LIMIT = 20.0
"""Features are clipped to this many units, and a pair whose slack and step exceed it is dropped.
A lower limit loses evidence. A higher one lets costs that stand for "forbidden" spoil the fit."""

# Patient: how the cost-to-go model is fitted.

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

# Patient: how far a prediction is acted on. Further means earlier moves, and more wasted ones.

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

# Lookahead: the linear program. A larger or longer solve uses the forecast better, but is slower.

FORECAST_STAGES = 16
"""Later stages of a forecast are ignored, since the work grows with the square of their number."""
FORECAST_PAIRS_PER_ROW = 4
"""Each row of each stage adds this many of its cheapest pairs to the program."""
PROGRAM_STEPS = 50
"""The program gets this many primal-dual steps."""
LARGEST_PENALTY = 8.0
"""A worker's own penalty counts as at most this many typical ones in the forecast's program. More
would be truer, but the program's few steps could not settle its fees. Set by hand."""
TIE_BREAK = 0.1
"""A pair's discount grows by this many penalties × its share in the program, to break ties."""

# Lookahead: what follows the forecast. Assuming more of it pays for more moves, which may not last.

TAIL_STAGES = 3.0
"""The pairs of a forecast's last stage are taken to last this many stages more."""
AUTOCORRELATION_GAIN = 2.5
"""Slacks are extrapolated by this multiple of the correlation between their successive steps."""
LARGEST_EXTRAPOLATED_STEP = 20.0
"""A step of more than this many penalties is taken to say nothing about the next one."""

# Lookahead: how a forecast's accuracy is judged.

ERROR_FORGETTING_FACTOR = 0.8
"""This share of past errors survives each stage. Less reacts sooner, but also to chance."""
LARGEST_ERROR = 2.0
"""One pair's error counts for at most this many penalties, as does wrongly forbidding or allowing
it. More lets a few outliers discredit a good forecast."""

"""The tuned values of lookahead mode. Patient's are in `matching.tracking.tuning`.

No value can make an answer illegal, but each can change which answer is given.
`python -m benchmarks modes` measures the effect on totals. Which streams each value was chosen on
is not recorded, so try a change on other streams too.
"""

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

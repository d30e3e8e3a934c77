"""The tuned values of lookahead and rolling. Patient mode's are in `matching.tracking.tuning`.

No value can make an answer illegal, but each can change which answer is given.
`python -m benchmarks modes variants` measures the effect on totals. Where it is not recorded which
streams a value was chosen on, try a change on other streams too.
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
ROLLING_STEPS = 60
"""A rolling window starts nearer to the optimum, and gets this many ÷ its length, or all of them at
a feed's first stage. This was chosen on the buses named below, and on simulated streams with other
seeds than the benchmarks'."""
TIE_BREAK, FIRST_TIE_BREAK = 0.1, 0.001
"""A pair's discount grows by this many penalties × its share in the program, to break ties. At a
feed's first stage no change is at stake, so far smaller differences decide, and less is added."""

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

# Learned forecasts. These were chosen on the buses of 05:30 to 07:00 and 08:26 to 10:26, with the
# real stops and with others, and checked on simulated streams whose past says nothing.

LAGS = (1, 3, 5)
"""Paths are compared this many stages back, and followed this many on. Reaching further tells more
routes apart, but delays the first forecast. They are part of the stored format."""
LAG_WEIGHTS = (0.3, 0.3, 0.2)
"""Beside its place, a path's moves over each lag count this much. More favours a like direction."""
NEIGHBOURS, DISTANCE_POWER, SAME_PATH = 4, 3.0, 0.07
"""A forecast is the mean over this many near paths, weighted by (distance + `SAME_PATH`) ^ −power.
Distances are in typical steps. A flatter mean is steadier, but mixes routes."""
NEAR_PATH = 1.0
"""If the nearest path is this many typical steps away, it counts as much as extrapolation does."""
SEARCH_TOLERANCE = 1.0
"""A neighbour may be this share further than the true one. It halves the time of the search."""
REMEMBERED_STAGES, FEWEST_PATHS, MOST_PATHS = 64, 4096, 2**17
"""A side keeps the paths of this many stages, within these limits. More cover rarer routes, for
more state and time."""
FRESH_SHARE = 0.33
"""New paths are indexed once they are this share of the others. Less is fresher, but slower."""
FITTED_PATHS, SMALLEST_SINGULAR_VALUE = 1024, 0.01
"""The extrapolation is fitted to at most this many paths, leaving out directions that vary by less
than this share of the largest. Those would fit noise."""
CHANCE_SKILL, FULL_SKILL = 0.7, 0.06
"""*Skill* is the share by which a forecast's error is below that of the best simple one. Chance is
taken to explain `CHANCE_SKILL` ÷ √(points checked), and `FULL_SKILL` more gives the full weight.
Lower values act sooner, but also on chance."""
SKILL_FORGETTING_FACTOR = 0.8
"""This share of past errors survives each check. Less reacts sooner, but also to chance."""
TRIAL_POINTS, TRIAL_STAGES, TRIAL_INTERVAL = 256, 9, 8
"""Forecasts of no weight are only tried, on this many points of a side: at each of a feed's first
stages and while they show skill, and otherwise at this interval. More trials notice a pattern
sooner, but take time."""
PROMISING_PAIRS_PER_ROW = 7
"""Each row has this many pairs judged besides the tracked ones. More find more moves, slowly."""
LARGEST_SAVING = 2.0
"""A forecast moves a pair's cost to go by at most this many penalties, so wild ones do little."""
UNDISCOUNTED_SHARE = 0.1
"""This share of the tracked pairs, those that drift worst, are taken to be like untracked ones."""

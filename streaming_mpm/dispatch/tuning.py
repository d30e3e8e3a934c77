"""The dispatcher's tuned values.

Those marked "meals" were chosen on the days that `benchmarks/suites/meals.py` calls tuning days.
The others are judgements, and that suite measures what comes of them.
"""

DRIVE = 0.1
"""What a second of driving to a task costs, beside a second of the task's delay (meals). More
saves distance, but spends the well-placed workers on tasks that others could reach in time."""
BUSY_MARGIN = 0.1
"""A busy worker is costed as free later than estimated, by this share of its task's length
(meals). Less makes tasks wait for workers who overrun; more sends free workers from afar."""
PATIENCE = 3600.0
"""For each so many seconds that a task has waited, its delay counts once more. Less tends to
first come, first served; more lowers the mean wait and raises the longest."""
LONGEST_WAIT = 86_400.0
"""A longer wait counts as this one, so that a mistaken `ready_at` cannot drown all other costs."""
LATENESS = 2.0
"""What a second past `due` costs, besides its delay. More lets other tasks wait longer."""
HORIZON = 3600.0
"""A task with no offer is priced as if it began so much later than any that has one. It must be
longer than any sensible penalty, or offers would not move to let another task be served."""
SOON = 900.0
"""A priority counts from so many seconds before its task is ready. With more, a worker would stand
by for an urgent task while others wait."""

MOST_CELLS = 2**23
"""Up to this many pairs, a tick costs them all, in 64 MiB. Beyond it, it uses a shortlist."""
NEAREST = 8
"""The workers that a task lists at each scale of a shortlist."""
SCALE_STEP = 6
"""Each scale of a shortlist has this many times fewer workers to choose from than the last. With
`NEAREST`, it trades a tick's time against the cost of its offers."""

ROAD_SHARE = 0.2
"""A tick asks a router for at most this share of its table. More gives offers nearer the best."""
LEAST_ROAD_CELLS = 8000
"""It may always ask for this many, since one such request costs less than many small ones."""
FEW_CELLS = 400
"""Single trips are asked for as one table if it is no larger. More saves requests, not cells."""
ROUNDS, DRAWS, BLOCKS = 4, 12, 67
"""A large table is asked for in so many rounds, each of so many solves and requests. They trade a
tick's time against the cost of its offers, and were chosen on other seeds than those that
`benchmarks/suites/roads.py` reports."""
MOST_SAMPLED = 2**17
"""Past this many pairs, the draws use a shortlist. More costs time, and gives better offers."""
UNKNOWN_MARGIN = 120.0
"""If a router fails partway through a tick, the pairs that it has not timed are costed as this much
longer. With less, straight lines that are too hopeful would displace the pairs that it has."""
ROAD_MEMORY = 3600.0
"""All road times are forgotten after so many seconds, since the router's map may have changed."""

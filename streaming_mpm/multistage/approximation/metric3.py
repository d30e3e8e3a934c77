"""Metric3 (Bampis, Escoffier, Lampis and Paschos, section 3.3): three stages, within 3c* + 2D*."""

from collections.abc import Sequence

from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.approximation.metric import metric_shortlist
from streaming_mpm.multistage.approximation.result import Approximation, require

SPANS = (range(0, 3), range(0, 2), range(1, 3))
"""Types 1, 2 and 3, which weigh c1 + c2 + c3, c1 + c2 + penalty and c2 + c3 + penalty."""


def metric3(problems: Sequence[Problem], penalty: float) -> Approximation:
    require("metric3", problems, maximise=False, stages=3)
    return metric_shortlist(problems, penalty, None, SPANS).best(problems, penalty)

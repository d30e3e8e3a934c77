"""Metric2 (Bampis, Escoffier, Lampis and Paschos, section 3.2): two stages, within 3c* + D*."""

from collections.abc import Sequence

from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.approximation.metric import metric_shortlist
from streaming_mpm.multistage.approximation.result import Approximation, require

SPANS = (range(0, 2),)
"""A shared pair is held in both stages, and weighs c1 + c2."""


def metric2(problems: Sequence[Problem], penalty: float) -> Approximation:
    require("metric2", problems, maximise=False, stages=2)
    return metric_shortlist(problems, penalty, None, SPANS).best(problems, penalty)

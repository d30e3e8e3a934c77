"""Whole recorded streams, with hindsight."""

from streaming_mpm.planning.methods import solve
from streaming_mpm.planning.plan import Plan, Progress

__all__ = ["Plan", "Progress", "solve"]

"""Solve one stage under a budget of changes, for which no fast exact method is known.

`relaxation` puts a multiplier on each change, until the budget holds. That gives a matching that no
other with as few changes beats, and a bound. If some of the budget is left, `search` spends it by
branch and bound: on the whole stage if it is small, and otherwise on a `core` of it.
"""

"""The transportation kernel, for a few workers who hold many tasks each.

A worker is one node with one price, whatever its capacity. Every task starts with the worker that
is cheapest at the old prices, even if that overfills the worker. Searches for shortest paths among
the workers then move the surplus, and lower the prices on their way.

`solve.transport` is the entry point.
"""

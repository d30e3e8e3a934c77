"""The two-sided kernel's fast path on a list of edges: an auction, then a forest of searches.

`solve.solve_edges` is the entry point. `primal_dual` defines the terms.
"""

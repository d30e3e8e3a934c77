"""The two-sided kernel's fast path on a list of edges: an auction, then a forest of searches."""

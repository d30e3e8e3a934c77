"""The methods of `solve`. The command line lists them from here without importing the solvers."""

METHODS = ("auto", "exact", "metric2", "metric3", "max-combiner")

"""The methods of `solve`, for those who list them without loading them."""

METHODS = ("auto", "exact", "metric2", "metric3", "max-combiner")

"""The path of an input, from received to published."""

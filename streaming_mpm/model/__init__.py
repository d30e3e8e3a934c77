"""Stages, matchings, settings and errors. Plain NumPy: nothing here loads the compiler."""

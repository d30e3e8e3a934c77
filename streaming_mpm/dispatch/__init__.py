"""Turns what workers and tasks report into stages. It does no I/O, and time arrives as data."""

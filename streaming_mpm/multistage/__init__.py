"""Algorithms over several stages at once."""

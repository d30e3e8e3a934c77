"""Carries each input from received to published. `lifecycle` lists the states on the way."""

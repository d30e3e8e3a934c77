"""Online modes: each decides the matchings of a feed as its stages arrive."""

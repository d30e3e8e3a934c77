"""Fractional matchings of a few stages at once, found approximately."""

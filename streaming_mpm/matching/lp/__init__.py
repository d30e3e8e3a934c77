"""Inner loops of the bounds, which put prices on vertices in place of matching them."""

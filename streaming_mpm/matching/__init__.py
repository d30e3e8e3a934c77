"""One stage, exactly. `solver.match` is the way in; this is the only layer that is compiled."""

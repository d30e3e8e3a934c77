"""Devices as the source of a feed: each reports its position, and a stage is made at each tick."""

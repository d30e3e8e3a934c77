"""Measurements beside other programs, the peers: `python -m benchmarks [SUITE ...]`."""

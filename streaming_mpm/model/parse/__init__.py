"""Reads stage messages into the values of `model`."""

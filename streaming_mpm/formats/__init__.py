"""Bytes and files to stages, and matchings to bytes."""

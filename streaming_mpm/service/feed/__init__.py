"""Turns a few inputs of one feed into one commit. It runs on a solver thread, without asyncio."""

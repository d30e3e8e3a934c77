"""Talking to a broker, and being one."""

"""Serves the metrics, the probes, the dashboard's files in `static`, and the JSON that it reads."""

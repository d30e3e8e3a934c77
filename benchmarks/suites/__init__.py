"""The suites. Each has `run(quick)`, which prints its tables and fails if an answer is wrong."""

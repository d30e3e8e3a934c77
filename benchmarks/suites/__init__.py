"""One module per table. Each has `run(quick)`, and fails if an answer is wrong."""

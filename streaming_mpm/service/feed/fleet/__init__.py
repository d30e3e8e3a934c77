"""A feed's workers and tasks: `handler` drives their dispatcher, `log` stores it, and `notices`
tells each of them what has changed."""

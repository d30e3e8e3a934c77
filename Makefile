PYTHON ?= python3

.PHONY: demo test lint bench

demo: .venv-demo/.installed
	.venv-demo/bin/streaming-mpm demo

test: .venv-test/.installed
	.venv-test/bin/python -c "import streaming_mpm; streaming_mpm.Engine(penalty=0)"
	.venv-test/bin/python -m pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: .venv-test/.installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy --strict streaming_mpm
	.venv-test/bin/lint-imports

bench: .venv-test/.installed
	.venv-test/bin/python -m benchmarks $(ARGS)

.venv-demo/.installed: PACKAGE = .
.venv-test/.installed: PACKAGE = .[test,lint,bench]
.venv-%/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable "$(PACKAGE)"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile

# Most of what is installed is never imported, so Python compiles each module at its first use, and must keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint image scorecard

demo: .venv/run
	$(BIN)/queuesight demo

# The core in process, and the docs. What is left out needs a server, or simulates days.
quick: .venv/test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow" tests/project/test_docs.py \
		$(addprefix tests/,calibration capacity config diagnosis estimation quality simulator solver)

test: .venv/test
	tests/provide-servers
	$(BIN)/pytest -n 4 --dist worksteal

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

scorecard: .venv/test
	tests/provide-servers
	$(BIN)/python -m benchmarks.scorecard

image:
	deploy/try-image

bench-%: .venv/bench
	tests/provide-servers
	$(BIN)/python -m benchmarks.$(subst -,_,$*)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/pip
	$(PIP) --editable .
	touch $@

.venv/test .venv/lint .venv/bench: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[$(@F)]'
	touch $@

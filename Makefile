PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile

# Most of what is installed is never imported, so Python compiles each module at its first use, and must keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint image scorecard bench-solver bench-shapes bench-tracking bench-drift bench-capacity bench-discovery bench-compare bench-load-test bench-papers bench-real-tier bench-endurance bench-cost bench-fleet bench-page bench-arena bench-ramps bench-kubernetes bench-faults

demo: .venv/run
	$(BIN)/queuesight demo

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

bench-solver bench-shapes bench-tracking bench-drift bench-capacity bench-discovery bench-compare bench-load-test bench-papers bench-real-tier bench-endurance bench-cost bench-fleet bench-page bench-arena bench-ramps bench-kubernetes bench-faults: .venv/bench
	tests/provide-servers
	$(BIN)/python -m benchmarks.$(subst -,_,$(@:bench-%=%))

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/pip
	$(PIP) --editable .
	touch $@

.venv/test .venv/lint .venv/bench: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[$(@F)]'
	touch $@

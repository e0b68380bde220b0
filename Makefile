PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard $(addprefix daemon/queuesight/,model/*.py solver/*.py simulator/*.py common/arrays.py))

.PHONY: demo test lint bench-solver bench-shapes bench-tracking bench-drift bench-capacity bench-discovery bench-papers bench-real-tier bench-endurance bench-fleet

demo: .venv/run .venv/kernels
	$(BIN)/queuesight demo

test: .venv/test .venv/kernels
	tests/provide-servers
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-solver bench-shapes bench-tracking bench-drift bench-capacity bench-discovery bench-papers bench-real-tier bench-endurance bench-fleet: .venv/bench .venv/kernels
	tests/provide-servers
	$(BIN)/python -m benchmarks.$(subst -,_,$(@:bench-%=%))

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/test .venv/lint .venv/bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	touch $@

# numba notices a change in a kernel's own file, but not in a file whose functions it calls.
.venv/kernels: $(KERNELS) | $(BIN)/pip
	find daemon -name '*.nb[ic]' -delete
	touch $@

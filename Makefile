PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-faults lint bench bench-all

demo: .venv/.product
	$(BIN)/distcptd sweep examples/data/yeast.parquet --responses 'Class*' \
		--backend ray --n-workers 2 --out out/yeast

test: .venv/.development
	$(BIN)/pytest -m "not slow"

test-faults: .venv/.development
	.ci/isolated $(BIN)/pytest -m slow

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.product .venv-peers/.tried
	$(BIN)/python -m benchmarks against_peers waits

bench-all: .venv/.product .venv-peers/.tried
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[plots]'
	touch $@

.venv/.development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.product

# A peer that cannot be installed is reported as skipped.
.venv-peers/.tried: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	-.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@

PYTHON ?= python3
# polca needs Python 3.12 or later.
POLCA_PYTHON ?= python3.12
RELEASE := 168a64c
BIN := .venv/bin

.PHONY: demo test test-faults lint bench bench-all

demo: .venv/.product
	$(BIN)/distcptd sweep examples/data/yeast.parquet --responses 'Class*' \
		--backend ray --n-workers 2 --out out/yeast

test: .venv/.development
	$(BIN)/pytest -m "not slow" --numprocesses auto --maxprocesses 4 --dist loadfile

test-faults: .venv/.development .azurite/.tried
	.ci/isolated $(BIN)/pytest -m slow $(TESTS)

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

PEERS := .venv-peers/.tried .venv-polca/.tried .venv-release/.tried

bench: .venv/.development $(PEERS)
	$(BIN)/python -m benchmarks cohorts against_peers waits

bench-all: .venv/.development $(PEERS)
	$(BIN)/python -m benchmarks
	.ci/isolated $(BIN)/python -m benchmarks soak

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[plots]'
	touch $@

.venv/.development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.product

# Without npm, the tests of Azure are skipped. Later versions of its emulator need Node.js 22.
.azurite/.tried:
	-npm install --silent --prefix .azurite --no-package-lock --no-audit --no-fund azurite@3.35.0
	mkdir -p $(@D) && touch $@

# A peer that cannot be installed is reported as skipped.
.venv-peers/.tried: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	-.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@

.venv-polca/.tried:
	-$(POLCA_PYTHON) -m venv .venv-polca && .venv-polca/bin/python -m pip install --quiet polca
	mkdir -p $(@D) && touch $@

.venv-release/.tried:
	$(PYTHON) -m venv .venv-release
	-.venv-release/bin/python -m pip install --quiet "git+file://$(CURDIR)@$(RELEASE)" || rm -r $(@D)/bin
	touch $@

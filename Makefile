# Each target sets up what it needs in a virtual environment. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
# Empty, this installs a built wheel instead of linking to the checkout.
EDITABLE ?= --editable
BIN = $(VENV)/bin
# One process for each core, so each keeps to one thread.
PYTEST = OPENBLAS_NUM_THREADS=1 PMC_MARKOV_THREADS=1 $(BIN)/python -I tests/__main__.py -q -n auto --dist worksteal

.PHONY: demo test test-all quick check lint docs bench
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/plain
	$(BIN)/python tutorials/demo.py

test: $(VENV)/with-test
	$(PYTEST) -m 'not slow' $(ARGS)

test-all: $(VENV)/with-test
	$(PYTEST) $(ARGS)

quick: lint test

check: quick

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/with-test $(VENV)/with-bench
	$(BIN)/python -m tests.benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/plain: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(EDITABLE) .
	touch $@

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(EDITABLE) '.[$*]'
	touch $@

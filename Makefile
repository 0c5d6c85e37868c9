# Each target sets up what it needs in a virtual environment. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
# Empty, this installs a built wheel instead of linking to the checkout.
EDITABLE ?= --editable
BIN = $(VENV)/bin

.PHONY: demo test quick check lint docs bench
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/plain
	$(BIN)/python tutorials/demo.py

test: $(VENV)/with-test
	$(BIN)/python -I tests/__main__.py $(ARGS)

quick: lint
	OPENBLAS_NUM_THREADS=1 PMC_MARKOV_THREADS=1 $(MAKE) test ARGS="-q -m 'not slow' -n 2"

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

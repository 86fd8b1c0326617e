PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Many tests start a process of their own. Without bytecode, each would compile torch and Lightning anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest lint docs install

demo: install
	$(BIN)/prime-sr run tfi --lattice chain:10 --field 1 --steps 300

# One thread for each test process: the tests are small, and threads would only compete.
test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

# The walk through torch's operations is one long test. Started last, it would leave a core idle for minutes.
WALK := tests/laplacian/test_every_operation.py
test-slow: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q $(WALK) & walk=$$!; \
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow --ignore $(WALK); \
	rest=$$?; wait $$walk && exit $$rest

# Tests the parts that lean on other libraries' details, with the oldest versions that setup.cfg allows.
# Some of those versions use what others have deprecated.
LOWEST := build/lowest
test-lowest: install
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install -q --python $(LOWEST) --resolution lowest-direct -e ".[chem]"
	$(BIN)/uv pip install -q --python $(LOWEST) pytest hypothesis
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(LOWEST)/numba $(LOWEST)/bin/python -m pytest -q -m "not slow" \
		-W ignore::DeprecationWarning tests/devices tests/kernels tests/laplacian tests/optim tests/cli/test_run.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs/api build/api

install: $(VENV)/installed

$(VENV)/installed: setup.cfg requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -r requirements-dev.txt -e ".[chem]"
	touch $@

PYTHON ?= python3
OUT ?= out/extinction
BIN := .venv/bin
# The tests start Python hundreds of times, and would compile the package at each.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-long lint benchmark

run: .venv/ready
	$(BIN)/viro run extinction -o "$(OUT)"

test: .venv/ready-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist worksteal -m "not long and not cluster" $(TESTS)

test-long: .venv/ready-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist worksteal -m "long or cluster" $(TESTS)

lint: .venv/ready-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/ready-benchmark
	$(BIN)/python -m benchmarks $(ONLY)

.venv/ready: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	    "viro-hpc needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[mpich]"
	@touch $@

.venv/ready-%: .venv/ready
	$(BIN)/pip install --quiet -e ".[mpich,$*]"
	@touch $@

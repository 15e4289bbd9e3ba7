# The Python that `make setup` asks for Firedrake, and builds it with if it has none.
PYTHON ?= python3
BIN := .venv/bin

export MPLBACKEND := agg
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Open MPI otherwise refuses to run in a container as root, or with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: demo setup test lint papers bench

demo: setup
	mpiexec -n 2 $(BIN)/python examples/demo.py

setup:
	@$(PYTHON) -m bspdefd._install

test: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

papers: setup
	mpiexec -n 2 $(BIN)/python -m benchmarks.papers

bench: setup
	$(BIN)/python -m benchmarks.speed

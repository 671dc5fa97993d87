BIN := .venv/bin
# The environment's own launcher: under that of another MPI every rank runs alone.
MPIEXEC := $(BIN)/mpiexec

.PHONY: demo test bench bench-large lint clean

demo: .venv/installed
	$(MPIEXEC) -n 2 $(BIN)/python demos/own_mesh.py --mesh meshes/bean.msh --output out

test: .venv/installed
	$(BIN)/python -m pytest

# One thread a rank. The benchmarks take the reference problems and the launcher of the tests.
BENCH := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONPATH=demos:tests MPI_TIME_LIMIT=3600 \
	$(BIN)/python

bench: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BENCH) benchmarks/run.py $(ONLY)

bench-large: .venv/installed
	$(BENCH) benchmarks/run.py large reading slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv out build dist *.egg-info

.venv/installed: pyproject.toml
	scripts/create-environment
	touch $@

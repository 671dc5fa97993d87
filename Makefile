BIN := .venv/bin
# The environment's own launcher: under that of another MPI every rank runs alone.
MPIEXEC := $(BIN)/mpiexec

.PHONY: demo test lint clean

demo: .venv/installed
	$(MPIEXEC) -n 2 $(BIN)/python demos/own_mesh.py --mesh meshes/bean.msh --output out

test: .venv/installed
	$(BIN)/python -m pytest

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv out build dist *.egg-info

.venv/installed: pyproject.toml
	scripts/create-environment
	touch $@

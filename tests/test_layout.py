import ast
import inspect
import re

import pytest
from launch import ROOT, run

import dolfinx_bspde as bspde

PACKAGE = ROOT / "dolfinx_bspde"
LAYERS = ["geometry", "space", "stochastic", "backward", "results", "control"]


def imports(path):
    """The package's modules and the libraries that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            yield target.with_suffix(".py")
        elif isinstance(node, ast.Import | ast.ImportFrom):
            yield (getattr(node, "module", None) or node.names[0].name).split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], "solver.py", "refinement.py"}
    for path in (PACKAGE / layer).glob("*.py"):
        used = {m.relative_to(PACKAGE).parts[0] for m in imports(path) if not isinstance(m, str)}
        assert not used & forbidden, path


def test_the_sweep_sees_no_dolfinx():
    pending, seen = [*PACKAGE.glob("stochastic/*.py"), *PACKAGE.glob("backward/*.py")], set()
    while pending:
        if (module := pending.pop()) not in seen:
            seen.add(module)
            pending += [] if isinstance(module, str) else imports(module)
    assert "numpy" in seen
    assert not seen & {"dolfinx", "ufl", "basix", "petsc4py", "slepc4py"}


@pytest.mark.parametrize("module", [bspde, bspde.control, bspde.domains])
def test_the_manual_names_every_export_and_option(module):
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for name in module.__all__:
        value, words = getattr(module, name), [name]
        if inspect.isfunction(value):
            words += inspect.signature(value).parameters
        assert [word for word in words if not re.search(rf"\b{word}\b", manual)] == []


def test_the_example_of_the_readme_runs(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    run(2, "-c", example, cwd=tmp_path)
    assert (tmp_path / "out" / "disk.pvd").read_text().count("<DataSet") == 65

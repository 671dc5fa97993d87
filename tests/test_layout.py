import ast
import inspect
import re

import pytest

import dolfinx_bspde as bspde
from tests.helpers.launch import ROOT

PACKAGE = ROOT / "dolfinx_bspde"
LAYERS = [
    "support",
    "geometry",
    "space",
    "stochastic",
    "backward",
    "accuracy",
    "storage",
    "interface",
    "control",
]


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
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :]}
    for path in (PACKAGE / layer).glob("*.py"):
        used = {m.relative_to(PACKAGE).parts[0] for m in imports(path) if not isinstance(m, str)}
        assert not used & forbidden, path


def test_every_module_has_its_room_and_every_room_its_tests():
    assert {p.name for p in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py", "_stack.py"}
    assert {p.parent.name for p in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    assert {p.parent.name for p in ROOT.glob("tests/*/test_*.py")} == set(LAYERS)


def test_private_members_are_read_only_to_unwrap_a_public_object():
    lines = [line for path in PACKAGE.rglob("*.py") for line in path.read_text().splitlines()]
    exempt = [line for line in lines if "SLF001" in line]
    assert 0 < len(exempt) <= 15
    assert all("._data " in line for line in exempt)


def test_no_other_file_asks_for_the_class_of_a_state_or_a_regression():
    sources = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
    homes = {
        node.name: path
        for path, tree in sources.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
        and (path.parent.name == "stochastic" or path.stem == "field_state")
        and path.stem != "protocols"
    }
    assert {"Splines", "Diffusion", "ForwardField"} < homes.keys()
    for path, tree in sources.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("instance"):
                named = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
                assert all(homes.get(name, path) == path for name in named), ast.unparse(node)


@pytest.mark.parametrize("module", [bspde, bspde.control, bspde.domains])
def test_public_signatures_have_real_types(module):
    exports = [getattr(module, name) for name in module.__all__]
    members = [
        member
        for export in filter(inspect.isclass, exports)
        for name, member in vars(export).items()
        if name == "__init__" or not name.startswith("_")
    ]
    for function in filter(inspect.isfunction, exports + members):
        assert "Any" not in str(inspect.signature(function)), function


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

"""What users of FEniCSx bring along: tags, Functions, Constants and UFL."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde import control


def test_their_own_tags():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    west = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    facets = dolfinx.mesh.meshtags(mesh, 1, west, 7)
    cells = dolfinx.mesh.meshtags(mesh, 2, np.arange(128), 3)
    options = {"diffusion": {3: 4.0}, "dirichlet": 7}
    basis = bspde.eigenbasis(mesh, 1, cell_tags=cells, facet_tags=facets, **options)
    assert basis.eigenvalues == pytest.approx([np.pi**2], rel=1e-4)
    with pytest.raises(bspde.BSPDEError, match="cell_tags must mark entities of dimension 2"):
        bspde.eigenbasis(mesh, 1, cell_tags=facets)
    with pytest.raises(bspde.BSPDEError, match="another mesh"):
        bspde.eigenbasis(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), 1, cell_tags=cells)


def test_a_function_as_terminal_and_initial_value(sines):
    def decayed(k):
        return np.exp(-0.5 * (k + 1) ** 2) * sines[k].x.array

    pair = bspde.Problem(0.5, [sines[0], sines[1]], components=2)
    for k, q in enumerate(bspde.solve(pair, sines, scheme="exponential").q(0.0)):
        assert_allclose(q.x.array, decayed(k), atol=1e-6)
    doubled = bspde.solve(bspde.Problem(0.5, 2 * sines[0]), sines.V.mesh, tol=1e-3)
    assert doubled.evaluate("q", 0.0, np.pi / 2) ** 2 == pytest.approx(8 / np.pi / np.e, rel=1e-3)
    for terminal in ([0 * sines[0], 0 * sines[1]], [sines[1], 0.0]):
        zero = bspde.solve(bspde.Problem(0.5, terminal, components=2), sines, steps=2).q(0.0)[1]
        assert not zero.x.array.any()
    run = control.simulate(control.HeatEquation(0.5, sines[1]), sines, samples=4)
    assert_allclose(run.mean("y", 0.5).x.array, decayed(1), atol=1e-5)


@pytest.mark.parametrize(
    "use",
    [
        lambda f, c, q: f,
        lambda f, c, q: f * q,
        lambda f, c, q: q * c,
        lambda f, c, q: np.sin(f),
        lambda f, c, q: np.maximum(q, c),
        lambda f, c, q: np.exp(q * f),
        lambda f, c, q: ufl.sin(q),
        lambda f, c, q: ufl.grad(q),
        lambda f, c, q: f(q),
    ],
)
def test_ufl_inside_a_callable_is_shown_the_way(sines, use):
    f, c = sines[0], fem.Constant(sines.V.mesh, 2.0)
    with pytest.raises(TypeError, match=r"driver uses .* coefficients=\{'f': f\}"):
        bspde.solve(bspde.Problem(1.0, lambda: 1.0, lambda q: use(f, c, q)), sines, steps=2)


def test_the_first_modes_are_a_basis(small_basis):
    problem = bspde.Problem(0.1, lambda x, w: np.cos(w + x[0]) * (1 - x[0] ** 2 - x[1] ** 2))
    fresh, cut = bspde.eigenbasis(small_basis.mesh_data, 3), small_basis[:3]
    assert (len(cut), len(small_basis[:-1])) == (3, 16)
    assert_allclose(*(bspde.solve(problem, b).q(0.0).x.array for b in (cut, fresh)), atol=1e-8)
    with pytest.raises(ValueError, match=r"basis\[:k\]"):
        small_basis[1:3]


def test_every_public_object_tells_what_it_is(sines):
    problem = bspde.Problem(1.0, lambda w: np.cos(w), lambda q, r: q * r)
    solution = bspde.solve(problem, sines, steps=4)
    equation = control.HeatEquation(0.1, sines[0], noise=lambda y: y)
    task = control.ControlProblem(equation, nu=1.0, bounds=(None, 1))
    optimum = control.optimize(task, sines, steps=8, paths=8)
    assert repr(problem) == "Problem(T=1, terminal(w), driver(q, r), state=Brownian(1))"
    assert "4 euler steps" in repr(solution)
    objects = [solution.path(), solution.settings, solution.estimate_error(), task, optimum]
    objects += [optimum.simulation, optimum.estimate_error(), control.ForwardField(equation, sines)]
    for text in map(repr, objects):
        assert " at 0x" not in text and "array(" not in text and len(text) < 600
    assert bspde.__version__[0].isdigit()

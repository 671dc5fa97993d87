"""Solves to a tolerance with adapted modes, against the direct method."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_bspde as bspde
from tests.helpers.launch import ROOT
from tests.reference import point_values
from tests.reference.direct import Chebyshev, Direct, Elements, Periodic
from tests.reference.local_features import LOCAL_FEATURES, heater

TOL = 1e-3
BRACKET = {
    "diffusion": {"steel": 1.0, "copper": 8.0},
    "dirichlet": "cooled",
    "robin": {"insulated": 2.0},
}
long = pytest.mark.validation


def assert_met(solution, direct, states=None):
    errors, estimate = direct.errors(direct.read(solution), states), solution.estimate_error()
    assert errors.max() < TOL
    assert len(solution.basis) <= 60
    assert 1 / 3 < max(estimate.total()) / errors.max() < 3, (errors, str(estimate))


@long
@pytest.mark.parametrize("name", LOCAL_FEATURES)
def test_a_mesh_and_a_tolerance(disc, name):
    """The reference has one degree more, so that the mesh's error counts too."""
    data = LOCAL_FEATURES[name]
    solution = bspde.solve(bspde.Problem(*data), disc, tol=TOL)
    steps = 192 if name in ("wind", "torch") else 64
    assert_met(
        solution,
        Direct(
            Elements(disc, 3), Periodic(15 if name == "source" else 9), *data, steps, halvings=4
        ),
    )


@long
def test_a_diffusion_that_moves_the_source(disc):
    def driver(x, state, q, r):
        return q * q * q + r / 2 - 100 * heater(x, (state[0], 0), 0.04)

    state = bspde.Diffusion(0.2, lambda state: -2 * state[0], lambda: 0.2)
    solution = bspde.solve(bspde.Problem(0.25, lambda: 0.0, driver, state=state), disc, tol=TOL)
    grid = Chebyshev(25, -0.45, 0.75, lambda y: -2 * y, lambda y: 0.2)
    direct = Direct(Elements(disc, 3), grid, 0.25, lambda: 0.0, driver, 64, halvings=4)

    def states(t):
        return 0.2 * np.exp(-2 * t) + 0.1 * np.sqrt(1 - np.exp(-4 * t)) * np.r_[-1.3, 0, 1.3]

    assert_met(solution, direct, states)


@long
def test_the_bracket_of_two_materials():
    data = bspde.read_mesh(ROOT / "meshes" / "bracket.geo", MPI.COMM_WORLD)
    tags = {name: group.tag for name, group in data.physical_groups.items()}
    basis = bspde.eigenbasis(data, 4, **BRACKET)
    problem = (
        0.25,
        lambda: 0.0,
        lambda x, w, q, r: q * q * q + r / 2 - 30 * (1 + np.sin(w)) * heater(x, (0.5, 0.25), 0.02),
    )
    solution = bspde.solve(bspde.Problem(*problem), basis, tol=TOL)
    dx, ds = (
        ufl.Measure(kind, data.mesh, subdomain_data=t)
        for kind, t in (("dx", data.cell_tags), ("ds", data.facet_tags))
    )

    def form(u, v):
        flux = ufl.dot(ufl.grad(u), ufl.grad(v))
        bulk = sum(kappa * flux * dx(tags[name]) for name, kappa in BRACKET["diffusion"].items())
        return bulk + sum(
            gamma * u * v * ds(tags[name]) for name, gamma in BRACKET["robin"].items()
        )

    elements = Elements(data.mesh, 3, form, data.facet_tags.find(tags[BRACKET["dirichlet"]]))
    assert_met(solution, Direct(elements, Periodic(9), *problem, 64, halvings=4))


@long
def test_the_ball_gets_elements_of_a_higher_degree():
    ball, data = bspde.domains.ball(MPI.COMM_WORLD, h=0.25), LOCAL_FEATURES["source"]
    solution = bspde.solve(bspde.Problem(*data), ball, tol=TOL)
    degree = solution.basis.V.ufl_element().degree
    assert degree > 2
    assert_met(solution, Direct(Elements(ball, degree + 1), Periodic(13), *data, 32, halvings=2))


def test_a_coarse_mesh_gets_a_higher_degree_and_a_hopeless_one_an_error():
    def driver(x, w):
        return -100 * (1 + np.sin(w)) * np.exp(-((x[0] - 0.4) ** 2) / 0.005)

    problem = bspde.Problem(0.1, lambda: 0.0, driver)
    coarse, hopeless, fine = (
        bspde.domains.interval(MPI.COMM_WORLD, h=h) for h in (0.1, 0.5, 0.1 / 8)
    )
    solution = bspde.solve(problem, coarse, tol=TOL)
    assert solution.basis.V.ufl_element().degree > 2
    direct = Direct(Elements(fine, 3), Periodic(3), 0.1, lambda: 0.0, driver, 64)
    x = np.linspace(0.05, 0.95, 19)
    exact = fem.Function(direct.elements.V)
    exact.x.array[direct.elements.free] = direct.fields(0, 0.0)[0]
    expected = point_values(exact, x)
    assert np.linalg.norm(point_values(solution.q(0.0), x) - expected) < TOL * np.linalg.norm(
        expected
    )
    with pytest.raises(bspde.ToleranceError, match="mesh alone") as caught:
        bspde.solve(problem, hopeless, tol=TOL)
    assert caught.value.solution.basis.V.ufl_element().degree > 2

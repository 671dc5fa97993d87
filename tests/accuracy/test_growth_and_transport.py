"""The plain call on problems that amplify errors or move, against independent answers."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import sympy

import dolfinx_bspde as bspde
from dolfinx_bspde.accuracy.discretisation import Discretisation
from dolfinx_bspde.support.errors import TooLargeError
from tests.helpers.launch import on_ranks
from tests.reference import random_fields
from tests.reference.transport import GROWTH, TOL, TRANSPORT, converged, insulated, rod, square

COMM = MPI.COMM_WORLD
long = pytest.mark.validation


def solved(comm, name, **options):
    case = GROWTH[name]
    solution = bspde.solve(case.problem, case.space(comm), **{"tol": case.tol} | options)
    return case.error(solution) / case.tol, solution


def shares_of_tol(comm):
    return [solved(comm, name)[0] for name in GROWTH]


@pytest.mark.parametrize("name", GROWTH)
def test_the_tolerance_is_truly_met(name):
    assert solved(COMM, name)[0] < 1


@long
def test_it_is_met_on_two_ranks():
    assert max(on_ranks(2, shares_of_tol)[0]) < 1


def test_an_exact_solution_has_no_mesh_error_at_a_dirichlet_wall():
    share, solution = solved(COMM, "parabola")
    assert share < 1e-9
    assert solution.estimate_error().parts["mesh"].q < 1e-10


def test_modes_alone_see_the_growth_too():
    share, solution = solved(COMM, "growing ripple", space="modes")
    assert share < 1
    assert solution.settings.space == "modes"


@pytest.mark.parametrize("space", ["modes", "nodes"])
def test_the_mesh_error_grows_with_the_driver(space):
    """The mesh shifts the eigenvalue that the driver should balance."""
    case = GROWTH["growth against decay"]
    basis = bspde.eigenbasis(case.space(COMM), 1, 2)
    with pytest.raises(bspde.ToleranceError, match="mesh alone") as caught:
        bspde.solve(case.problem, basis, tol=TOL, space=space)
    solution = caught.value.solution
    assert 1 < solution.estimate_error().initial.q / case.error(solution) < 2


def test_a_degree_that_the_user_chose_stays():
    case = GROWTH["drifting pulse"]
    mesh = dolfinx.mesh.create_unit_interval(COMM, 24)
    basis = bspde.eigenbasis(mesh, 4, 2, diffusion=1e-3, dirichlet=[])
    with pytest.raises(bspde.ToleranceError, match="mesh alone") as caught:
        bspde.solve(case.problem, basis, tol=TOL)
    solution = caught.value.solution
    assert solution.basis.V is basis.V
    assert 1 < solution.estimate_error().initial.q / case.error(solution) < 2


@pytest.mark.parametrize("scheme", ["euler", "exponential"])
def test_a_plain_solve_warns_of_what_grows_outside_its_modes(scheme, caplog):
    case = GROWTH["growing ripple"]
    basis = case.space(COMM)
    solution = bspde.solve(case.problem, basis, scheme=scheme)
    assert solution.basis is basis
    assert re.search(r"4 modes miss about (\d\d\.\d%|100% or more) of q", caplog.text)
    assert solution.estimate_error().cause == "modes"


def test_a_ripple_that_stays_small_draws_no_warning(caplog):
    problem = bspde.Problem(
        1.0, lambda x: 1 + 1e-6 * np.cos(8 * np.pi * x[0]), lambda q: -8 * (q - 1)
    )
    bspde.solve(problem, rod(64)(COMM))
    assert not caplog.text


def test_modes_go_on_if_the_nodes_do_not_fit(monkeypatch):
    def refuse(source):
        raise TooLargeError("no room")

    monkeypatch.setattr(Discretisation, "nodal_space", property(refuse))
    share, solution = solved(COMM, "growing ripple")
    assert share < 1
    assert solution.settings.space == "modes"


def transported(comm, name, path):
    solution = bspde.solve(bspde.Problem(*TRANSPORT[name]), insulated(square(comm)), tol=TOL)
    solution.save(path)
    return solution.settings.space


@long
@pytest.mark.alone
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", TRANSPORT)
def test_fronts_and_a_pulse_in_two_dimensions(name, ranks, tmp_path):
    assert on_ranks(ranks, transported, name, tmp_path / "a.h5")[0] == "nodes"
    solution = bspde.load(tmp_path / "a.h5")
    exact = converged(solution.basis.V.mesh, name)
    assert exact.errors(exact.read(solution)).max() < TOL


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_the_waves_of_the_field_study_need_no_source(seed):
    case = random_fields.RandomField(seed)
    part, symbols = case.parts[0], [random_fields.t, random_fields.s, random_fields.X]
    residual, driver = (
        sympy.lambdify(symbols, case.residual(part, kappa))(
            case.T / 3, 0.2, [np.linspace(0, 1), 0.1, 0.1]
        )
        for kappa in (case.setting.kappa, 0)
    )
    assert abs(residual).max() < 1e-9 * abs(driver).max()

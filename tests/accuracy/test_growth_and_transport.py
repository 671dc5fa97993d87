"""The plain call on problems that amplify errors or move, against independent answers."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import sympy
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import dolfinx_bspde as bspde
from dolfinx_bspde.backward.discretisation.discretisation import Discretisation
from dolfinx_bspde.support.errors import TooLargeError
from tests.helpers.launch import on_ranks
from tests.reference import random_fields
from tests.reference.transport import (
    GROWTH,
    TOL,
    TRANSPORT,
    Case,
    converged,
    insulated,
    rod,
    square,
)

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


def hot_spot(seed):
    """A faint ripple, and a reaction that is unstable in a small region. Differences give q(0)."""
    between = np.random.default_rng(seed).uniform
    centre, width, waves = between(0.3, 0.7), between(0.01, 0.04), round(between(12, 24))
    kappa, speed, x = between(1, 2) * 1e-4, between(0, 0.03), np.linspace(0, 1, 1201)
    peak = between(10, 12) + 3 * kappa**0.5 / width + speed / width

    def rate(x):
        return peak * np.exp(-(((x - centre) / width) ** 2))

    def ripple(x):
        return np.cos(waves * np.pi * x)

    shape = (len(x), len(x))
    up, down = (sparse.eye_array(*shape, k=k, format="lil") for k in (1, -1))
    up[-1, -2] = down[0, 1] = 1  # the mirror images at the insulated ends
    generator = kappa * (up + down) / x[1] ** 2 - speed * (up - down) / (2 * x[1])
    generator += sparse.diags_array(rate(x) - 2 * kappa / x[1] ** 2)
    grown = expm_multiply(generator.tocsr(), ripple(x))
    size = 0.3 / np.sqrt(np.mean(grown**2))
    problem = bspde.Problem(
        1.0,
        lambda x: 1 + size * ripple(x[0]),
        lambda x, q, grad_q: speed * grad_q[0] - rate(x[0]) * (q - 1),
    )
    return Case(problem, rod(200, kappa), x, 1 + size * grown)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=long) for seed in range(1, 8))])
def test_growth_in_a_small_region_is_found(seed, caplog):
    case = hot_spot(seed)
    assert case.error(bspde.solve(case.problem, case.space(COMM), tol=TOL)) < TOL
    plain = bspde.solve(case.problem, case.space(COMM), scheme="exponential")
    assert "4 modes miss about" in caplog.text
    assert plain.estimate_error().initial.q > case.error(plain) / 3


def error_at_a_hot_spot(comm):
    case = hot_spot(0)
    return case.error(bspde.solve(case.problem, case.space(comm), tol=TOL))


@long
def test_two_ranks_find_it_too():
    assert on_ranks(2, error_at_a_hot_spot)[0] < TOL


def test_a_ripple_that_coupled_gradients_amplify():
    """The pair q₀ + i q₁ has waves exp(i k x) that grow at the rate b k - κ k², up to 9.6."""
    b, kappa, x = 0.62, 1e-2, np.arange(-512, 512) / 256

    def ripple(x):
        return 1e-4 * np.exp(-(((x - 0.5) / 0.05) ** 2)) * np.cos(30 * x)

    def driver(grad_q):
        return [b * grad_q[0][1], -b * grad_q[0][0]]

    problem = bspde.Problem(1.0, lambda x: [1 + ripple(x[0]), 1.0], driver, components=2)
    mesh = dolfinx.mesh.create_interval(COMM, 192, [-1, 2])
    solution = bspde.solve(problem, insulated(mesh, kappa), tol=TOL)
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    waves = np.fft.ifft(np.exp(-b * k - kappa * k**2) * np.fft.fft(ripple(x)))[512:768]
    assert abs(waves).max() > 0.1
    found = solution.evaluate("q", 0.0, x[512:768]).reshape(2, -1)
    assert abs(found - 1 - [waves.real, waves.imag]).max() < 2 * TOL


@long
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1013, id="splines err where the solution's polynomials do not"),
        pytest.param(2037, id="mesh and modes together leave no room"),
        pytest.param(2048, id="the first modes diverge"),
        pytest.param(2095, id="boundary values move on all sides"),
        pytest.param(3098, id="long steps put kinks into r at a free boundary"),
        pytest.param(4044, id="four steps do not show the order"),
    ],
)
def test_a_hard_field_of_the_study(seed):
    case = random_fields.RandomField(seed)
    solution = bspde.solve(case.problem, case.space(COMM), tol=TOL)
    assert case.errors(solution).max() < TOL
    assert not solution.settings.regression.is_local


@long
def test_splines_that_start_no_better_than_polynomials_are_refined():
    """Three degrees and the first splines all leave 2 tol at the obstacle. That is no stall."""
    case = random_fields.RandomField(5081)
    assert case.errors(bspde.solve(case.problem, case.space(COMM), tol=TOL)).max() < TOL


@long
def test_a_poor_fit_is_not_blamed_on_the_mesh(monkeypatch, caplog):
    """In degree 4, the first splines inflate the mesh's error from 0.1 tol to 1.6 tol."""
    monkeypatch.setattr("dolfinx_bspde.accuracy.task._ATTEMPTS", 1)  # a new degree is free
    case = random_fields.RandomField(5087)
    with pytest.raises(bspde.ToleranceError, match="mesh alone"):
        bspde.solve(case.problem, case.space(COMM), tol=TOL)
    assert "cannot be met" not in caplog.text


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


@long
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.alone)])
@pytest.mark.parametrize("name", TRANSPORT)
def test_fronts_and_a_pulse_in_two_dimensions(name, ranks, tmp_path):
    on_ranks(ranks, transported, name, tmp_path / "a.h5")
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

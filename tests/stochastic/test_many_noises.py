"""Sparse polynomials, ridges and the Ornstein-Uhlenbeck state, against known answers."""

import logging
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import exprel
from scipy.stats import foldnorm

import dolfinx_bspde as bspde
from dolfinx_bspde.stochastic.cubature import gauss_hermite
from dolfinx_bspde.stochastic.regression.growth import closure, margin
from dolfinx_bspde.stochastic.regression.hermite import HermiteSpace, total_degree
from dolfinx_bspde.stochastic.regression.ridge import RidgeSpace
from tests.helpers.launch import on_ranks, raised
from tests.reference import at_middle
from tests.reference.many_noises import (
    BASKETS,
    THREE_FACTOR_PUT,
    Medium,
    constant_mode,
    cubic_in_medium,
    front,
    three_factors,
)

COMM = MPI.COMM_WORLD
long = pytest.mark.validation


@pytest.fixture
def unwarned(caplog):
    yield
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelno > logging.INFO] == []


def test_the_margin_has_the_terms_whose_parents_are_there():
    terms = closure([(0, 0), (1,)])
    assert terms == ((), (0,), (0, 0), (1,))
    assert {(2,), (0, 1), (1, 1), (0, 0, 0), (0, 0, 0, 0)} <= {*margin(terms, 3)}
    assert not {(0, 2), (0, 1, 2), *terms} & {*margin(terms, 3)}


@pytest.mark.parametrize("k", [0, 1, 2])
def test_a_correlated_step_is_convolved_as_a_cubature_does_it(k):
    random, terms = np.random.default_rng(k), closure([(0, 0, 0), (0, 1, 1), (1, 2)])
    space = RidgeSpace(3, k, 24, total_degree(3 - k, 2, 3 - k)) if k else HermiteSpace(3, terms, 4)
    z = random.uniform(-5.5, 5.5, (12_000, 3))
    values = np.cos(z[:, :1]) * (1 + z[:, 1:2] * (1 + z[:, 2:]) + z[:, 2:] ** 2)
    coefficients = space.projector(z, np.ones(len(z)), COMM)[0](values)
    factor, (nodes, weights) = random.normal(size=(3, 3)) / 6, gauss_hermite(7, 3)
    points = random.normal(size=(5, 3)) / 2
    expected = [weights @ space.evaluate(x + nodes @ factor.T, coefficients) for x in points]
    found = space.evaluate(points, space.convolve(coefficients, factor))
    assert_allclose(found, expected, atol=1e-3 if k else 1e-12)


@pytest.mark.parametrize("correlation", [0.3, -0.7, 0.95])
def test_a_long_correlated_step_of_a_kink_in_two_directions(correlation):
    """E |x + s ξ| is known, and the mean of a sum does not depend on the correlation."""
    space, z = RidgeSpace(2, 2, 20, ((),)), np.random.default_rng(0).uniform(-5.5, 5.5, (40_000, 2))
    coefficients = space.projector(z, np.ones(len(z)), COMM)[0](abs(z).sum(axis=1, keepdims=True))
    factor = 0.7 * np.linalg.cholesky([[1, correlation], [correlation, 1]])
    points = np.array([[0, 0], [0.5, -1]])
    exact = foldnorm(abs(points) / 0.7, scale=0.7).mean().sum(axis=1)
    found = space.evaluate(points, space.convolve(coefficients, factor))[:, 0]
    assert_allclose(found, exact, rtol=3e-3)


def reverting_wave(rate, volatility, driver=None):
    """With q_T = sin x cos(1 + ΣX) and no driver, and q(0) and r(0) at the middle."""
    rate, volatility = np.array(rate), np.array(volatility)
    state = bspde.OrnsteinUhlenbeck(0.3, rate, volatility, mean=-0.2)
    sums = rate[:, None] + rate
    variance = np.sum(volatility @ volatility.T * -np.expm1(-sums) / sums)
    wave = np.exp(-1 - variance / 2 + 1j * (1 + np.sum(-0.2 + 0.5 * np.exp(-rate))))
    problem = bspde.Problem(
        1.0, lambda x, state: np.sin(x[0]) * np.cos(1 + state.sum(axis=0)), driver, state=state
    )
    return problem, np.r_[wave.real, -wave.imag * np.exp(-rate) @ volatility]


@pytest.mark.parametrize(
    ("rate", "volatility", "regression"),
    [
        ([0.7], [[0.8]], None),
        ([0.5, 20, 800], [[0.6], [2], [10]], None),
        ([1, 1], [[0.5], [0.3]], None),  # One entry is a function of the other.
        pytest.param([0.5, 3], [[0.6, 0], [0.5, 0.7]], bspde.Splines(24), marks=long),
    ],
)
def test_two_steps_of_a_reverting_state_are_exact(sines, rate, volatility, regression):
    problem, exact = reverting_wave(rate, volatility)
    solution = bspde.solve(problem, sines, steps=2, scheme="exponential", regression=regression)
    found = [solution.evaluate(field, 0.0, np.pi / 2).ravel() for field in "qr"]
    assert_allclose(np.concatenate(found), exact, atol=2e-4)


def squared_factor(rate, eigenvalue=1):
    """f = -2 rate X² in one mode, with dX = -rate X dt + dW from 0.5 / √rate; and q(0) and r(0)."""
    start, decay = 0.5 / rate**0.5, exprel(-eigenvalue - 2 * rate)
    problem = bspde.Problem(
        1.0,
        lambda: 0.0,
        lambda x, state: -2 * rate * state[0] ** 2 * np.sin(x[0]) ** eigenvalue,
        state=bspde.OrnsteinUhlenbeck(start, rate, 1.0),
    )
    return problem, np.array([exprel(-eigenvalue) - decay / 2, 4 * rate * start * decay])


def errors_of_squared_factor(basis, rate, steps):
    problem, exact = squared_factor(rate, round(basis.eigenvalues[0]))
    solution = bspde.solve(problem, basis, steps=steps, scheme="exponential")
    return abs(at_middle(solution) / exact - 1)


def test_a_reverting_driver_converges_with_the_order_2(sines):
    coarse, fine = (errors_of_squared_factor(sines, 2.0, steps).max() for steps in (8, 16))
    assert fine < 1e-3
    assert np.log2(coarse / fine) > 1.8


@pytest.mark.parametrize("rate", [30.0, 800.0, 1e5])
def test_steps_need_not_resolve_a_fast_rate(rate):
    """The plain trapezoidal rule would make r(0) too large by the factor rate · h."""
    basis = bspde.eigenbasis(bspde.domains.interval(COMM, length=np.pi), 1, dirichlet=[])
    assert (errors_of_squared_factor(basis, rate, 32) < [1e-3, 2e-2]).all()


def test_paths_of_a_fast_factor_have_its_variance(sines):
    problem, _ = squared_factor(800.0)
    solution = bspde.solve(problem, sines, steps=32, scheme="exponential")
    states = np.array([solution.path(seed=seed).states[1:] for seed in range(20)])
    assert states.var() == pytest.approx(1 / 1600, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((0, -1, 1), "rate must not be negative"),
        (([0, 0], [1, 1, 1], 1), r"initial \(2,\), rate \(3,\)"),
        ((0, 1, 0), "must not be 0"),
        (([], 1, 1), "at least one entry"),
        ((0, np.nan, 1), "rate"),
    ],
)
def test_a_bad_reverting_state_is_refused(arguments, text):
    with pytest.raises(bspde.BSPDEError, match=text):
        bspde.OrnsteinUhlenbeck(*arguments)


def test_a_stiff_diffusion_is_told_its_true_limit(sines):
    state = bspde.Diffusion(
        [0, 0, 0], lambda state: [-state[0] / 2, -20 * state[1], -800 * state[2]], lambda: [[1]] * 3
    )
    problem = bspde.Problem(0.05, lambda x, state: np.sin(x[0]) * state[0], state=state)
    text = raised(lambda: bspde.solve(problem, sines, steps=4))
    limit = float(re.search(r"shorter than ([\d.]+\d)", text)[1])
    assert limit == pytest.approx(1 / 800, rel=0.05)


def hidden_terms(dim):
    """The data depend on late entries alone, one pair through a product with no linear part."""

    def terminal(x, w):
        return np.sin(x[0]) * (np.cos(w[-2]) + w[-1] * w[-5] + np.exp(w[-3] / 2) + np.sin(w[3]))

    exact = np.zeros(1 + dim)
    exact[[0, -3, 4]] = np.exp(-1 / 4) + np.exp(1 / 16), np.exp(1 / 16) / 2, np.exp(-1 / 4)
    return bspde.Problem(0.5, terminal, state=bspde.Brownian(dim)), exact * np.exp(-0.5)


def solved_hidden_terms(comm, path):
    basis = bspde.eigenbasis(bspde.domains.interval(comm, length=np.pi, h=0.1), 1)
    solution = bspde.solve(hidden_terms(24)[0], basis, tol=3e-3)
    solution.save(path)
    return solution.settings.regression.size(24)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=long)])
def test_sparse_terms_are_found_in_any_order_and_are_saved(tmp_path, ranks):
    path = tmp_path / "q.h5"
    size = (
        on_ranks(2, solved_hidden_terms, path)[0] if ranks > 1 else solved_hidden_terms(COMM, path)
    )
    loaded = bspde.load(path)
    assert isinstance(loaded.settings.regression, bspde.SparsePolynomials)
    assert size < 200  # All terms of the degree 4 would be 20,475.
    found = np.concatenate([loaded.evaluate(field, 0.0, np.pi / 2).ravel() for field in "qr"])
    assert_allclose(found, hidden_terms(24)[1], atol=1e-3)


@long
def test_sparse_polynomials_may_be_asked_for_and_serve_a_diffusion(sines):
    problem, exact = reverting_wave([0.5, 1, 1.5, 2], np.diag([0.6, 0.3, 0.2, 0.1]))
    state = bspde.Diffusion(
        [0.3] * 4,
        lambda state: [-rate * (x + 0.2) for rate, x in zip([0.5, 1, 1.5, 2], state, strict=True)],
        lambda: np.diag([0.6, 0.3, 0.2, 0.1]).tolist(),
    )
    simulated = bspde.Problem(
        1.0, lambda x, state: np.sin(x[0]) * np.cos(1 + state.sum(axis=0)), state=state
    )
    for each in (problem, simulated):
        solution = bspde.solve(each, sines, tol=1e-2, regression=bspde.SparsePolynomials())
        found = np.concatenate([solution.evaluate(f, 0.0, np.pi / 2).ravel() for f in "qr"])
        assert np.linalg.norm(found - exact) < 1e-2 * np.linalg.norm(exact[1:])


def medium_errors(comm, noises, dim, path):
    medium = Medium(noises, dim)
    bspde.solve(medium.problem, medium.mesh(comm), tol=2e-2).save(path)


@long
@pytest.mark.parametrize(("noises", "dim"), [(30, 1), (12, 2)])
def test_a_random_medium_on_2_ranks(tmp_path, noises, dim):
    on_ranks(2, medium_errors, noises, dim, tmp_path / "q.h5")
    assert Medium(noises, dim).errors(bspde.load(tmp_path / "q.h5")).max() < 2e-2 / 3


@long
def test_a_cubic_driver_in_a_random_medium():
    problem, q, r = cubic_in_medium(30)
    solution = bspde.solve(problem, Medium(30).mesh(COMM), tol=3e-3)
    assert max(solution.error(q=q, r=r)) < 3e-3


@long
@pytest.mark.parametrize("name", BASKETS)
def test_a_basket_is_within_its_interval(name, unwarned, tmp_path):
    bspde.solve(BASKETS[name].problem, constant_mode(COMM)).save(tmp_path / "q.h5")
    low, high = BASKETS[name].interval
    assert low < bspde.load(tmp_path / "q.h5").evaluate("q", 0.0, 0.5).item() < high


def front_errors(comm, noises):
    problem, q, r = front(noises)
    solution = bspde.solve(problem, dolfinx.mesh.create_unit_interval(comm, 64), tol=1e-2)
    return max(solution.error(q=q, r=r)), solution.settings.samples


@long
@pytest.mark.parametrize(("noises", "ranks", "most"), [(2, 1, 50), (10, 2, 100)])
def test_a_front_along_the_mean_of_the_noises(noises, ranks, most):
    error, samples = on_ranks(ranks, front_errors, noises)[0]
    assert error < 1e-2
    assert samples < most


@long
def test_three_factors(unwarned):
    mesh = dolfinx.mesh.create_interval(COMM, 40, [-1.0, 1.0])
    mesh.geometry.x[:, 0] = 2 * np.sinh(3 * mesh.geometry.x[:, 0]) / np.sinh(3)
    solution = bspde.solve(three_factors(), mesh, tol=1e-2, points=[[0.0]])
    assert solution.evaluate("q", 0.0, 0.0).item() == pytest.approx(THREE_FACTOR_PUT, rel=3e-3)


@long
def test_a_long_horizon_with_a_reverting_state():
    problem = bspde.Problem(
        50.0,
        lambda: 0.0,
        lambda x, q, state: q - state[0] ** 2 * np.sin(np.pi * x[0]),
        state=bspde.OrnsteinUhlenbeck(0.0, 1.0, 1.0),
    )
    solution = bspde.solve(problem, bspde.eigenbasis(bspde.domains.interval(COMM), 1), tol=1e-3)
    rate = 1 + np.pi**2
    assert solution.evaluate("q", 0.0, 0.5).item() == pytest.approx(1 / rate / (rate + 2), rel=1e-3)


@long
def test_kinks_in_all_of_many_noises_draw_a_warning(caplog):
    problem = bspde.Problem(1.0, lambda w: abs(w).max(axis=0), state=bspde.Brownian(8))
    bspde.solve(problem, constant_mode(COMM), steps=8)
    assert "mostly from the regression" in caplog.text

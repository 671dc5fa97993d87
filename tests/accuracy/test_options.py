"""Published prices, and random problems of their kinds."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.reference import options, point_values
from tests.reference.random_markets import RandomMarket

COMM = MPI.COMM_WORLD
SLOW = pytest.mark.validation
# The option, its bound, and whether that is relative.
CASES = {
    "barrier call": (options.barrier_call(), 5e-4, True),
    "no-touch": (options.no_touch(), 5e-4, True),
    "Heston puts": (options.heston_puts(), 3e-4, False),
    "American put": (options.plain_put(), 2e-4, True),
    "Bermudan put": (options.plain_put(50), 2e-4, True),
    "max-call": (options.max_call(), 1e-3, True),
}


def assert_priced(name, solution):
    option, bound, is_relative = CASES[name]
    assert abs(option.errors(solution) / (option.values if is_relative else 1)).max() < bound


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        pytest.param("barrier call", 128, marks=SLOW),
        pytest.param("no-touch", 128, marks=SLOW),
        ("Heston puts", 24),
        ("American put", None),
        ("Bermudan put", None),
        pytest.param("max-call", None, marks=SLOW),
    ],
)
def test_in_all_modes(name, steps):
    assert_priced(name, CASES[name][0].in_all_modes(COMM, steps))


@pytest.mark.parametrize(
    ("name", "cells", "tol"),
    [
        ("barrier call", 60, 2e-3),
        ("no-touch", 60, 2e-3),
        ("Heston puts", 60, 2e-2),
        ("American put", 150, 1e-4),
        ("Bermudan put", 150, 1e-3),
        ("max-call", 16, 1e-2),
    ],
)
@pytest.mark.validation
def test_with_tol(name, cells, tol):
    assert_priced(name, CASES[name][0].solve(COMM, cells, tol))


@SLOW
def test_three_variances_against_monte_carlo():
    market = options.ThreeFactors()
    option, (mean, deviation) = market.option(), market.monte_carlo(500_000, 50)
    basis = bspde.eigenbasis(option.mesh(COMM, 100), 30)
    solution = bspde.solve(
        option.problem, basis, scheme="exponential", steps=32, regression=bspde.Polynomials(4)
    )
    assert abs(option.errors(solution) - mean) < 3 * deviation < 0.01 * mean


def true_errors(market, solution):
    """Those of q and r at the start, relative as in the estimate."""
    x, q, r = market.differences()
    gaps = point_values(solution.q(0.0), x) - q, point_values(solution.r(0.0), x) - r
    q_gap, r_gap, q, r = (np.sqrt(np.trapezoid(values**2, x)) for values in (*gaps, q, r))
    return np.array([q_gap / q, r_gap / max(r, 0.05 * q / market.T**0.5)])


@SLOW
@pytest.mark.parametrize("seed", range(100, 106))
def test_the_estimate_tells_the_error_of_a_random_problem(seed):
    market = RandomMarket(seed)
    basis = bspde.eigenbasis(bspde.domains.interval(COMM, h=0.025), 16)
    solution = bspde.solve(market.problem(), basis, scheme="exponential")
    ratios = np.array(solution.estimate_error().initial) / true_errors(market, solution)
    assert 1 / 3 < ratios.min() <= ratios.max() < 3


@SLOW
def test_the_estimate_sees_a_layer_that_the_mesh_misses():
    """The flow leaves where the diffusion is smallest."""
    market = RandomMarket(0)
    basis = bspde.eigenbasis(bspde.domains.interval(COMM, h=0.025), 79)
    solution = bspde.solve(
        market.problem(), basis, scheme="exponential", regression=bspde.Splines(12)
    )
    estimate = solution.estimate_error()
    assert estimate.cause == "mesh"
    assert estimate.initial == pytest.approx(true_errors(market, solution), rel=0.6)

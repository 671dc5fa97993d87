import tracemalloc

import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.reference.hard import HARD_CASES, constant_mode, many_noises, middle

SLOW = ["far kink", "kinked driver", "front", "long horizon", "fast reversion"]
SLOW += ["Heston", "Heston far from Feller"]
APART = ["twenty noises", "decay by Euler"]
# Both values are within 1%. The self-check rightly doubts Heston's r close to T.
MAY_WARN = ["far state", "Heston far from Feller"]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.validation] * (name in SLOW))
        for name in HARD_CASES
        if name not in APART
    ],
)
def test_the_defaults_are_right(name, caplog):
    case = HARD_CASES[name]
    assert case.error(case.solve()) < case.options.get("tol", 1e-2)
    assert name in MAY_WARN or not caplog.text


def test_a_state_beyond_the_samples_draws_a_warning(caplog):
    HARD_CASES["far state"].solve().q(0.0, 260)
    assert "outside the range" in caplog.text


def test_a_poor_default_for_many_noises_draws_a_warning(caplog):
    case = HARD_CASES["twenty noises"]
    solution = case.solve()
    assert "mostly from the regression on SparsePolynomials" in caplog.text
    assert 1 / 3 < solution._data.check.initial.q / case.error(solution) < 3


@pytest.mark.validation
def test_a_hundred_noises_fit_in_memory(caplog):
    tracemalloc.start()
    bspde.solve(many_noises(100), constant_mode(), scheme="exponential", steps=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e9
    assert "mostly from the regression" in caplog.text


def test_the_estimate_shows_an_error_at_the_start_of_a_solution_that_has_decayed(caplog):
    case = HARD_CASES["decay by Euler"]
    solution = case.solve()
    estimate = solution.estimate_error()
    assert estimate.q < 0.05
    assert 1 / 3 < estimate.initial.q / case.error(solution) < 3
    assert 'Use more steps, or scheme="exponential"' in caplog.text


@pytest.mark.validation
def test_a_driver_in_the_squared_gradient_has_an_estimate_and_meets_a_tolerance():
    case = HARD_CASES["gradient squared"]
    assert 0 < case.solve().estimate_error().initial.q < 1e-2
    assert case.error(case.solve(tol=3e-3)) < 3e-3


def test_a_tolerance_leaves_out_the_layer_of_a_jump_and_says_so():
    problem = bspde.Problem(2.0, lambda w: w > 0)
    solution = bspde.solve(problem, constant_mode(), tol=1e-3)
    assert solution.settings.scheme == "exponential"
    assert solution.estimate_error().until == 2 * 15 / 16
    assert "15T/16" in str(solution)
    assert middle(solution.r(1.8, 0.1)) == pytest.approx(
        np.exp(-0.025) / np.sqrt(0.4 * np.pi), rel=1e-3
    )


def test_a_tolerance_leaves_out_the_layer_of_values_that_misfit_the_boundary():
    basis = HARD_CASES["long horizon"].basis()
    solution = bspde.solve(bspde.Problem(0.5, lambda w: 2 + w, lambda q: q), basis, tol=1e-3)
    k = np.arange(1, 40, 2)
    exact = 8 / np.pi * np.sum((-1) ** (k // 2) / k * np.exp(-(1 + (np.pi * k) ** 2) * 0.04))
    assert middle(solution.q(0.46)) == pytest.approx(exact, rel=1e-3)
    assert "15T/16" in str(solution)

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import dolfinx_bspde as bspde
from dolfinx_bspde.accuracy.self_check import fresh_paths
from dolfinx_bspde.backward.discretisation.discretisation import Discretisation
from dolfinx_bspde.support.errors import NonFiniteError
from tests import reference
from tests.helpers.launch import on_ranks
from tests.reference.hard import HARD_CASES, constant_mode, middle, stock


def figure(solution):
    return float(re.search(r"self-check: errors of about (\S+) in q", str(solution))[1])


@pytest.mark.parametrize(("scheme", "steps"), [("euler", 8), ("euler", 128), ("exponential", 16)])
def test_it_measures_the_error_of_the_steps(scheme, steps):
    problem = bspde.Problem(1.0, lambda w: np.cos(w), lambda q, r: 2 * q + 0.7 * r)
    solution = bspde.solve(problem, constant_mode(), scheme=scheme, steps=steps)
    error = abs(middle(solution.q(0.0)) / (np.exp(-2.5) * np.cos(0.7)) - 1)
    assert 1 / 2 < figure(solution) / error < 2


@pytest.mark.parametrize("scheme", ["euler", "exponential"])
def test_it_is_quiet_on_good_solutions(disc_basis, scheme, caplog):
    for problem in (reference.girsanov().problem, reference.wave().problem, reference.mixing()):
        assert figure(bspde.solve(problem, disc_basis, scheme=scheme)) < 0.03
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        (
            "kinked driver",
            {"regression": bspde.Polynomials(8)},
            "regression on Polynomials.8.*Splines",
        ),
        ("long horizon", {"steps": 6}, "the 6 time steps. Use more steps"),
        ("fast reversion", {"steps": 32}, "the 32 time steps"),
    ],
)
def test_it_warns_of_the_settings_that_the_user_fixed(name, options, words, caplog):
    case = HARD_CASES[name]
    assert case.error(case.solve(**options)) > 0.03
    assert re.search(words, caplog.text)


@pytest.mark.parametrize("steps", [8, 32])
def test_steps_so_long_that_halving_them_gains_little(steps):
    case = HARD_CASES["long horizon"]
    solution = case.solve(steps=steps)
    for errors in (solution._data.check, solution.estimate_error()):
        assert 1 / 3 < errors.initial.q / case.error(solution) < 3


def test_a_driver_that_is_switched_on_between_two_times_gets_more_steps():
    problem = bspde.Problem(1.0, lambda: 0.0, lambda t: -1.0 * (0.41 < t < 0.6))
    solution = bspde.solve(problem, constant_mode(), scheme="exponential")
    assert middle(solution.q(0.0)) == pytest.approx(0.19, rel=1e-2)


@pytest.mark.parametrize(
    ("scheme", "steps"), [("exponential", 8), ("exponential", 20), ("euler", 20)]
)
def test_it_sees_a_jump_of_the_driver_in_any_of_the_users_steps(scheme, steps):
    """But in Euler's last, after whose start the driver is never read."""
    for at in (np.arange(steps - (scheme == "euler")) + 0.25) / steps:
        problem = bspde.Problem(
            1.0, lambda w: 10 + np.cos(w), lambda t, w, at=at: (2 + np.cos(w)) * (t < at)
        )
        exact = 10 + np.exp(-0.5) - 2 * at - 2 * (1 - np.exp(-at / 2))
        solution = bspde.solve(problem, constant_mode(), steps=steps, scheme=scheme)
        error = abs(solution.evaluate("q", 0.0, 0.5).item() / exact - 1)
        assert error / 3 < figure(solution) < 10 * error, at


def test_a_running_integral_is_right_between_the_first_two_times():
    state = bspde.Diffusion(
        [100, 0], lambda state: [0, state[0]], lambda state: [[0.2 * state[0]], [0]]
    )
    problem = bspde.Problem(1.0, lambda state: state[1] - 90, state=state)
    for scheme in ("euler", "exponential"):
        options = {"scheme": scheme, "steps": 8, "regression": bspde.Polynomials(4)}
        solution = bspde.solve(problem, constant_mode(), **options)
        assert middle(solution.q(0.06, [100, 6])) == pytest.approx(10, rel=2e-3)


def test_statistics_between_the_times():
    solution = HARD_CASES["between two times"].solve()
    for t in (0.06, 0.55, 0.95):
        decay = np.exp(-(np.pi**2) * (1 - t))
        assert middle(solution.mean("q", t)) == pytest.approx(decay, rel=1e-5)
        assert middle(solution.std("q", t)) == pytest.approx(decay * np.sqrt(t), rel=1e-5)


def test_a_deviation_that_comes_from_beyond_the_samples_draws_a_warning(caplog):
    problem = bspde.Problem(1.0, lambda state: state[0], state=stock(3.0))
    solution = bspde.solve(problem, constant_mode(), scheme="exponential", steps=64)
    caplog.clear()
    solution.std("q", 0.05)
    assert not caplog.text
    solution.std("q", 1.0)
    assert "beyond the samples" in caplog.text


def test_the_estimate_falls_back_on_it_if_no_other_sweep_succeeds(monkeypatch):
    solution = HARD_CASES["quadratic by Euler"].solve()

    def overflow(*arguments):
        raise NonFiniteError("overflow")

    monkeypatch.setattr(Discretisation, "run", overflow)
    estimate = solution.estimate_error()
    assert estimate.cause == "time"
    assert estimate.initial.q == pytest.approx(solution._data.check.initial.q, rel=1e-3)


def test_a_state_that_starts_at_its_barrier_is_checked_like_any_other(caplog):
    """X is a squared Bessel process of dimension 100, so the value is a chi-squared integral."""
    state = bspde.Diffusion(0, lambda: 100, lambda state: 2 * np.sqrt(state))
    problem = bspde.Problem(
        1.0, lambda state: np.log(0.5 + state[0]), lambda r: r**2 / 2, state=state
    )
    solution = bspde.solve(problem, constant_mode(), scheme="exponential")
    exact = -np.log(chi2(100).expect(lambda x: 1 / (0.5 + x)))
    assert middle(solution.q(0.0)) == pytest.approx(exact, rel=1e-5)
    assert solution.settings.steps == 32
    assert not caplog.text


@pytest.mark.parametrize("fault", ["one step", "a path fails"])
def test_further_sweeps_stand_in_for_a_check_that_cannot_be_made(fault, monkeypatch, caplog):
    def fail(*arguments):
        raise NonFiniteError("NaN")

    if fault == "a path fails":
        monkeypatch.setattr(fresh_paths.FreshPaths, "advance", fail)
    problem = bspde.Problem(1.0, lambda w: 2 + w, lambda q: q / 10)
    solution = bspde.solve(problem, constant_mode(), steps=1 if fault == "one step" else 8)
    error = abs(middle(solution.q(0.0)) / (2 * np.exp(-0.1)) - 1)
    assert 1 / 2 < solution._data.check.initial.q / error < 2
    assert "100%" not in caplog.text


def test_a_sweep_that_has_diverged_is_no_result():
    growing = bspde.Problem(1.0, lambda w: 2 + w, lambda q: -12 * q)
    with pytest.raises(bspde.BSPDEError, match=r"diverged.* Use more steps"):
        bspde.solve(growing, constant_mode(), steps=16)
    solution = bspde.solve(growing, constant_mode(), scheme="exponential", steps=256)
    assert middle(solution.q(0.0)) == pytest.approx(2 * np.exp(12), rel=5e-3)


def adapted(comm):
    results = []
    for name in ("call with a drift", "narrow tent", "quadratic", "far state"):
        solution = bspde.solve(HARD_CASES[name].problem, constant_mode(), scheme="exponential")
        results.append([middle(solution.q(0.0)), solution.settings.steps, figure(solution)])
    return results


@pytest.mark.validation
def test_the_ranks_make_the_same_choices():
    serial, parallel = (
        np.array(adapted(constant_mode().V.mesh.comm)),
        np.array(on_ranks(2, adapted)[0]),
    )
    assert_allclose(parallel[:, :2], serial[:, :2], rtol=1e-8)
    assert_allclose(parallel[:, 2], serial[:, 2], rtol=0.1)


def with_two_paths(comm):
    fresh_paths._FEWEST = fresh_paths._MOST = 2
    options = {"steps": 8, "samples": 6, "regression": bspde.Splines(2), "scheme": "exponential"}
    problem = bspde.Problem(1.0, lambda: 1.0, lambda q, r: q + r, state=stock(0.2))
    solution = bspde.solve(problem, constant_mode(), **options)
    return middle(solution.q(0.0)), figure(solution)


@pytest.mark.validation
def test_a_rank_with_no_paths():
    for value, checked in on_ranks(3, with_two_paths):
        assert 1 / 2 < checked / abs(value * np.e - 1) < 2

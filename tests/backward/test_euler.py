import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

import dolfinx_bspde as bspde
from tests import reference
from tests.reference import J01, bubble, ground_state, point_values, relative_errors


@pytest.mark.parametrize("steps", [16, 0.25 * np.linspace(0, 1, 12) ** 2.5])
def test_girsanov_matches_the_closed_form_of_the_scheme(disc_basis, steps):
    solution = bspde.solve(reference.girsanov().problem, disc_basis, steps=steps)
    phi, c = ground_state(disc_basis.V.tabulate_dof_coordinates().T), 1.0
    for t, h in zip(solution.times[-2::-1], np.diff(solution.times)[::-1], strict=True):
        slope = 1j * c * np.exp(-h / 2)
        c *= np.exp(-h / 2) * (1 - 0.7j * h) / (1 + h * (J01**2 + 1))
        for w in (0.0, 0.4):
            assert_allclose(solution.q(t, w).x.array, phi * (c * np.exp(1j * w)).real, atol=2e-5)
            assert_allclose(
                solution.r(t, w).x.array, phi * (slope * np.exp(1j * w)).real, atol=2e-5
            )


def test_wave(disc_basis):
    wave = reference.wave()
    coarse, fine = (
        relative_errors(bspde.solve(wave.problem, disc_basis, steps=steps, samples=128), wave)
        for steps in (32, 64)
    )
    assert fine[0] < 3e-3
    assert fine[1] < 2.5e-2
    assert coarse[1] / fine[1] == pytest.approx(2, abs=0.1)


def test_mixing_converges_to_the_table(disc_basis):
    def errors(steps):
        solution = bspde.solve(reference.mixing(), disc_basis, steps=steps, samples=32)
        values = [point_values(f(0.0), reference.MIXING_POINTS) for f in (solution.q, solution.r)]
        return np.array(values) - [reference.MIXING_Q, reference.MIXING_R]

    coarse, fine = errors(32), errors(64)
    assert abs(coarse).max() / abs(fine).max() == pytest.approx(2, abs=0.1)
    assert abs(2 * fine - coarse).max() < 5e-4


@pytest.mark.parametrize(
    "f",
    [
        lambda q, x: 200 * q + q**3,
        lambda q, x: 1e3 * q**3 - 100,
        lambda q, x: 1e4 * q * (x[0] > 2) + np.exp(3 * q),
    ],
)
def test_a_stiff_driver_gives_the_root_of_the_implicit_equation(sines, f):
    problem = bspde.Problem(0.05, lambda x: 5 * np.sin(x[0]), f)
    solution = bspde.solve(problem, sines, steps=1, quadrature="full")

    nodes, weights = np.polynomial.legendre.leggauss(3)
    x = (np.arange(63)[:, None] + (nodes + 1) / 2).ravel() * np.pi / 63
    weights, k = np.tile(weights, 63) * np.pi / 126, np.arange(1, 4)

    def residual(a):
        load = np.sin(np.outer(k, x)) @ (weights * f(a @ np.sin(np.outer(k, x)), [x])) * 2 / np.pi
        return (1 + 0.05 * k**2) * a + 0.05 * load - [5, 0, 0]

    a = root(residual, np.full(3, 0.1), tol=1e-12).x
    assert abs(residual(a)).max() < 1e-9
    expected = a @ np.sin(np.outer(k, sines.V.tabulate_dof_coordinates()[:, 0]))
    assert_allclose(solution.q(0.0).x.array, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("spot", "stays_reduced"),
    [
        (lambda t, x: np.hypot(x[0] - 0.4, x[1]) < 0.1, True),
        pytest.param(
            lambda t, x: np.hypot(x[0] - 2 * t, x[1]) < 0.1, False, marks=pytest.mark.validation
        ),
        (lambda t, x: (np.hypot(x[0] - 0.4, x[1]) < 0.1) * (0.06 < t < 0.07), True),
    ],
    ids=["fixed", "moving", "one step only"],
)
def test_the_reduced_rule_sees_a_hot_spot(disc_basis, spot, stays_reduced):
    problem = bspde.Problem(
        0.25,
        lambda x, w: bubble(x) * np.cos(w),
        lambda t, x, q: np.sin(q) + spot(t, x) * (50 * q - 300),
    )
    full, reduced = (
        bspde.solve(problem, disc_basis, steps=16, samples=16, quadrature=quadrature)
        for quadrature in ("full", "reduced")
    )
    assert (reduced.quadrature_points < full.quadrature_points / 10) == stays_reduced
    for t in full.times:
        expected = full.q(t).x.array
        assert_allclose(reduced.q(t).x.array, expected, atol=1e-3 * abs(expected).max())


def test_a_rule_that_cannot_be_reduced_falls_back(small_basis, caplog):
    problem = bspde.Problem(
        1.0,
        lambda x: bubble(x),
        lambda t, x, w: 20 * np.sign(np.sin(90 * t * x[0] + 40 * w * x[1])),
    )
    full, reduced = (
        bspde.solve(problem, small_basis, steps=8, samples=16, quadrature=quadrature)
        for quadrature in ("full", "reduced")
    )
    assert "Falling back" in caplog.text
    assert_allclose(reduced.q(0.0).x.array, full.q(0.0).x.array, atol=1e-10)


def test_auto_picks_the_cheaper_rule(disc_basis, sines):
    problem = bspde.Problem(0.1, lambda x, w: np.sin(x[0] + w), lambda q: np.sin(q))
    assert bspde.solve(problem, disc_basis, steps=8).quadrature_points < 1000
    assert bspde.solve(problem, sines, steps=8).quadrature_points == 3 * 63

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from tests import reference
from tests.reference import Reference, point_values, relative_errors


def solve(problem, basis, steps, **options):
    return bspde.solve(problem, basis, steps=steps, scheme="exponential", **options)


def nonlinear():
    """On (0, π), with a solution in the first mode, so that only the time step errs."""

    def exact_q(t, w, x):
        return np.sin(x[0]) * np.cos(w + t)

    def exact_r(t, w, x):
        return -np.sin(x[0]) * np.sin(w + t)

    def driver(t, x, w, q, r):
        u, v = exact_q(t, w, x), exact_r(t, w, x)
        return np.sin(q) - np.sin(u) + 0.5 * (np.sin(r) - np.sin(v)) + v - 1.5 * u

    return Reference(bspde.Problem(1.0, lambda x, w: exact_q(1.0, w, x), driver), exact_q, exact_r)


@pytest.mark.parametrize("power", [1, 1.5], ids=["uniform", "graded"])
@pytest.mark.parametrize(
    ("case", "modes"), [(reference.girsanov(), "disc_basis"), (nonlinear(), "sines")]
)
def test_second_order_in_q_and_r(case, modes, power, request):
    basis = request.getfixturevalue(modes)
    partitions = [case.problem.T * np.linspace(0, 1, n + 1) ** power for n in (16, 32, 64)]
    errors = np.array([relative_errors(solve(case.problem, basis, p), case) for p in partitions])
    assert np.log2(errors[:-1] / errors[1:]).min() > 1.8
    assert errors[-1].max() < 5e-5


def test_wave_and_mixing(disc):
    basis, wave = bspde.eigenbasis(disc, 121), reference.wave()
    assert max(relative_errors(solve(wave.problem, basis, 32, samples=64), wave)) < 1e-3
    mixing = solve(reference.mixing(), basis, 32, samples=64)
    for field, table in [(mixing.q, reference.MIXING_Q), (mixing.r, reference.MIXING_R)]:
        assert_allclose(point_values(field(0.0), reference.MIXING_POINTS), table, atol=1e-4)


def test_rough_data_and_long_steps(sines):
    """A jump in x, with λ_n h = 900: no mode may ring."""
    basis = bspde.eigenbasis(sines.V.mesh, 60, degree=4)
    problem = bspde.Problem(1.0, lambda w: np.cos(w), lambda q, r: q + 0.5 * r)
    solution = solve(problem, basis, 4)
    x, k = basis.V.tabulate_dof_coordinates()[:, 0], np.arange(1, 60, 2)
    for t in solution.times[:-1]:
        series = (4 / (np.pi * k) * np.exp(-(k**2 + 1.5) * (1 - t))) @ np.sin(np.outer(k, x))
        assert_allclose(solution.q(t).x.array, series * np.cos(0.5 * (1 - t)), atol=5e-3)


def test_a_stiff_driver_decays(sines):
    problem = bspde.Problem(0.5, lambda x, w: np.sin(x[0]) * np.cos(w), lambda q: 200 * q + q**3)
    solution = solve(problem, sines, 10)
    sizes = [abs(solution.q(t).x.array).max() for t in solution.times[:-1]]
    assert sizes[-1] < 0.015
    assert (np.diff(sizes) > 0).all()

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde import control
from tests.reference import at_middle, point_values

MIDDLE = [np.pi / 2]


def sine(x):
    return np.sin(x[0])


@pytest.mark.parametrize("scheme", ["exponential", "semi-implicit"])
def test_strong_order_with_multiplicative_noise(sines, scheme):
    """dy = Δy dt + y (0.6 dW₁ + 0.3 dW₂) has y = sin x exp(-1.225 t + 0.6 W₁ + 0.3 W₂)."""
    equation = control.HeatEquation(1.0, sine, noise=lambda y: [0.6 * y, 0.3 * y], noises=2)
    steps, errors = np.array([8, 32, 128, 512]), []
    for count in steps:
        run = control.simulate(equation, sines, steps=count, samples=256, scheme=scheme)
        computed = [run.sample("y", 1.0, path=k).x.array.max() for k in range(256)]
        errors.append(np.mean(abs(computed - np.exp(-1.225 + run.w[-1] @ [0.6, 0.3]))))
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] > 0.48
    assert errors[-1] < 5e-3


def test_mean_and_variance_with_additive_noise(sines):
    equation = control.HeatEquation(
        1.0, sine, lambda x: np.sin(3 * x[0]), lambda x: np.sin(2 * x[0])
    )
    run = control.simulate(equation, sines, steps=8, samples=40_000)
    x = sines.V.tabulate_dof_coordinates()[:, 0]
    mean = np.exp(-0.5) * np.sin(x) + (1 - np.exp(-4.5)) / 9 * np.sin(3 * x)
    assert_allclose(run.mean("y", 0.5).x.array, mean, atol=1e-5)
    assert_allclose(
        run.std("y", 0.5).x.array ** 2,
        (1 - np.exp(-4)) / 8 * np.sin(2 * x) ** 2,
        rtol=0.03,
        atol=1e-8,
    )


def test_a_control_enters_drift_and_noise(sines):
    equation = control.HeatEquation(1.0, sine, lambda u: u, lambda u, y: u - y)
    run = control.simulate(equation, sines, control=lambda y: y, samples=4)
    assert point_values(run.mean("u", 1.0), MIDDLE)[0] == pytest.approx(1, abs=1e-5)
    assert run.std("y", 1.0).x.array.max() < 1e-12


@pytest.mark.parametrize("scheme", ["euler", "exponential"])
def test_a_bspde_driven_by_the_forward_field(sines, scheme):
    """With dy = Δy dt + γy dW, q_T = y and f = -γr - y: q = P y in the first mode, and r = γ q."""
    state = control.ForwardField(control.HeatEquation(0.5, sine, noise=lambda y: 0.5 * y), sines)
    problem = bspde.Problem(0.5, lambda y: y, lambda y, r: -0.5 * r - y, state=state)
    exact = (1 / 1.75 + (1 - 1 / 1.75) * np.exp(-1.75 * 0.5)) * np.array([1, 0.5])
    coarse, fine = (bspde.solve(problem, sines, steps=n, scheme=scheme) for n in (16, 32))
    errors = [abs(at_middle(solution) - exact).max() for solution in (coarse, fine)]
    assert errors[1] < 1e-2
    assert errors[0] / errors[1] > 1.8
    half = sines[0]
    half.x.array[:] *= 0.9 / half.x.array.max()
    assert point_values(fine.q(0.25, state.state(half)), MIDDLE)[0] == pytest.approx(
        0.9 * (1 / 1.75 + (1 - 1 / 1.75) * np.exp(-1.75 * 0.25)), rel=5e-3
    )
    assert fine.estimate_error().cause == "time"
    with pytest.raises(bspde.BSPDEError, match="no longer than"):
        fine.path(w=[0, 0], times=[0, 0.5])


@pytest.mark.parametrize("drift", [lambda y: -300 * y, lambda y: np.exp(y)])
def test_an_unstable_step_or_a_blow_up_is_reported(sines, drift):
    equation = control.HeatEquation(1.0, lambda x: 3 * sine(x), drift)
    with pytest.raises(bspde.BSPDEError, match="more steps"):
        control.simulate(equation, sines, steps=16, samples=4)


def test_the_forward_field_may_be_an_obstacle(sines):
    """y decays faster than q would, so it is exercised at once."""
    state = control.ForwardField(
        control.HeatEquation(0.5, sine, lambda y: -y, lambda y: 0.2 * y), sines
    )
    problem = bspde.Problem(0.5, lambda: 0.0, state=state, obstacle=lambda y: y)
    solution = bspde.solve(problem, sines, steps=8, regression=bspde.Polynomials(1))
    assert abs(at_middle(solution)[0] - 1) < 3 * solution.estimate_error().q < 0.3

"""Data that jump or briefly change in time. In the first sine mode each has a closed form."""

import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.reference import at_middle

# A rate of decay, and its integral over (0, 1).
RATES = {
    "a jump": (lambda t: 0.1 + 2.0 * (t > 0.37), 0.1 + 2 * 0.63),
    "a small jump": (lambda t: 1 + t + 0.02 * (t >= 0.21), 1.5 + 0.02 * 0.79),
    "one day": (lambda t: 0.1 + 100.0 * (0.381 < t < 0.385), 0.5),
    "a bump": (lambda t: 0.1 + 20 * np.exp(-(((t - 0.44) / 0.01) ** 2)), 0.1 + 0.2 * np.pi**0.5),
}


@pytest.mark.parametrize("term", ["diffusion", "driver"])
@pytest.mark.parametrize("name", RATES)
def test_tol_holds_across_them(sines, name, term):
    rate, integral = RATES[name]
    terms = (
        {"diffusion": rate} if term == "diffusion" else {"driver": lambda t, q: (rate(t) - 1) * q}
    )
    solution = bspde.solve(bspde.Problem(1.0, lambda x: np.sin(x[0]), **terms), sines, tol=1e-3)
    assert at_middle(solution)[0] == pytest.approx(np.exp(-integral), rel=1e-3)
    assert solution.settings.steps < 400


@pytest.mark.parametrize("scheme", ["euler", "exponential"])
def test_a_brief_chance_to_exercise_is_seen(sines, scheme):
    def obstacle(t, x):
        return 2 * np.sin(x[0]) if 0.381 < t < 0.385 else -np.inf

    problem = bspde.Problem(1.0, lambda x: np.sin(x[0]), obstacle=obstacle)
    found = at_middle(bspde.solve(problem, sines, scheme=scheme))[0]
    assert found == pytest.approx(
        2 * np.exp(-0.381), rel={"euler": 1e-2, "exponential": 2e-4}[scheme]
    )


def test_smooth_data_and_the_driver_leave_given_steps_alone(sines):
    problem = bspde.Problem(
        1.0, lambda: 1.0, lambda t: t > 0.37, diffusion=lambda t: 2 + np.sin(6 * t)
    )
    assert (
        bspde.solve(problem, sines, steps=10, scheme="exponential").times.tolist()
        == np.linspace(0, 1, 11).tolist()
    )

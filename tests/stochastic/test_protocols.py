"""A state and a regression space that the package has never heard of."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde.stochastic.chart import Chart
from dolfinx_bspde.stochastic.cubature import gauss_hermite
from dolfinx_bspde.stochastic.protocols import Design
from dolfinx_bspde.stochastic.sampling import REACH
from dolfinx_bspde.support.parallel import total
from tests.reference import at_middle


class Reverting:
    """dX = -X dt + dW from X = 0, with exact steps. Callables name it as `level`."""

    dim = noises = 1
    names = ("level",)
    leading = paths = None
    is_simulated = False

    def arguments(self, states, T):
        return {"level": states[:, 0]}

    def discretise(self, times, sampling):
        return RevertingProcess(times, sampling)


def deviation(t):
    return np.sqrt(-np.expm1(-2 * t) / 2)


class RevertingProcess:
    noises, is_additive = 1, False

    def __init__(self, times, sampling):
        self.times, self.sampling = times, sampling

    def design(self, j):
        z, factor = self.sampling.stratified_normals(1), np.sqrt([[0.5]])
        index, weights = np.array(self.sampling.rows), self.sampling.weights(z)
        return Design(index, z @ factor, Chart.gaussian(factor), z, weights)

    def redrawn(self, sampling):
        return RevertingProcess(self.times, sampling)

    def transition(self, j, k, drift=None):
        return RevertingStep(self.times[k] - self.times[j], 0.0 if drift is None else drift[0])

    def volatility(self, j, states):
        return np.ones((1, 1, 1))

    def law(self, levels):
        return RevertingLaw(self.times[levels])


@dataclass
class RevertingStep:
    h: float
    drift: float = 0.0
    normals = 1
    factor = None

    def strides(self, chart):
        return deviation(self.h) * chart.axes[None]

    def __call__(self, states, nodes):
        mean = self.drift + np.exp(-self.h) * (states[:, None] - self.drift)
        return mean + deviation(self.h) * nodes


@dataclass
class RevertingLaw:
    times: np.ndarray
    initial, noises, memory = np.zeros(1), 1, 0.5

    def points(self, j):
        nodes, weights = gauss_hermite(12, 1)
        return deviation(self.times[j]) * nodes, weights

    def sample(self, seed):
        states, random = [self.initial[None]], np.random.default_rng(seed)
        for h in np.diff(self.times):
            states.append(RevertingStep(h)(states[-1], random.normal(size=(1, 1, 1)))[0])
        return np.concatenate(states)

    def bundle(self, count, seed):
        paths = [self.sample(seed * count + k) for k in range(count)]
        return np.stack(paths, axis=1), np.full(count, 1 / count)

    def nudge(self, t, states, dw):
        return states[:, None] + dw

    def record(self):
        return {"kind": "Reverting"}


@dataclass(frozen=True)
class Chebyshev:
    """Chebyshev polynomials of one coordinate: the choice of a space, and the space itself."""

    degree: int
    is_local, is_adaptive, directions = False, False, ()

    def size(self, rank):
        return self.degree + 1

    overlap = size

    def samples_each(self, state):
        return 8

    def widening(self, rank):
        return 3.0

    def space(self, chart):
        return self

    def coarsened(self):
        return Chebyshev(self.degree - 2)

    def refined(self, rank, misfits):
        return Chebyshev(self.degree + 4)

    def trimmed(self, coefficients, rank, loss):
        return self

    def record(self):
        return {"kind": "Chebyshev", "degree": self.degree}

    def projector(self, z, weights, comm):
        matrix = chebyshev.chebvander(z[:, 0] / REACH, self.degree)
        inverse = np.linalg.inv(total(comm, matrix.T @ matrix))
        return lambda values: inverse @ total(comm, matrix.T @ values), False

    def evaluate(self, z, coefficients):
        return chebyshev.chebval(z[:, 0] / REACH, coefficients).T

    def derivative(self, z, coefficients, directions):
        slopes = self.evaluate(z, chebyshev.chebder(coefficients) / REACH)
        return directions.swapaxes(1, 2) * slopes[:, None]

    def differentiated(self, coefficients, directions):
        return None

    def convolve(self, coefficients, factor):
        return None

    def resolution(self, z):
        return np.full((1, 1), self.degree / REACH)

    def magnification(self, z):
        return np.ones(len(z))

    def blurred(self, coefficients, strides):
        return self, coefficients

    def softened(self, coefficients, strides):
        return coefficients

    def cubature(self, strides):
        return gauss_hermite(8, 1)


def reverting_problem():
    return bspde.Problem(
        1.0,
        lambda x, level: np.sin(x[0]) * np.cos(1 + level),
        lambda q, r: 0.5 * r + q,
        state=Reverting(),
    )


@pytest.mark.parametrize("regression", [Chebyshev(12), None])
def test_a_new_state_and_a_new_space_solve_and_estimate(sines, regression):
    """Under the driver's drift, X(1) has the mean -(1 - 1/e) / 2."""
    wave = np.exp(-2 - deviation(1.0) ** 2 / 2 + 1j * (1 + np.expm1(-1) / 2))
    exact = np.array([wave.real, -wave.imag / np.e])
    coarse, fine = (
        bspde.solve(
            reverting_problem(), sines, scheme="exponential", regression=regression, steps=n
        )
        for n in (16, 32)
    )
    errors = [abs(at_middle(solution) - exact).max() for solution in (coarse, fine)]
    assert errors[1] < 1e-4
    assert np.log2(errors[0] / errors[1]) > 1.8
    assert fine.estimate_error().q < 1e-3


def test_a_new_space_serves_a_known_state_and_is_not_stored_as_another(sines, tmp_path):
    problem = bspde.Problem(0.5, lambda x, w: np.sin(x[0]) * np.sin(w))
    solution = bspde.solve(problem, sines, scheme="exponential", regression=Chebyshev(16), steps=4)
    assert_allclose(at_middle(solution), [0, np.exp(-0.75)], atol=1e-5)
    with pytest.raises(bspde.BSPDEError, match="not Chebyshev"):
        solution.save(tmp_path / "a.h5")

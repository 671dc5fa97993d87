from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import dolfinx_bspde as bspde
from dolfinx_bspde.stochastic.chart import Chart
from dolfinx_bspde.stochastic.expectation import expect
from dolfinx_bspde.stochastic.fit import Fit
from dolfinx_bspde.stochastic.sampling import Sampling
from dolfinx_bspde.stochastic.states.gaussian import AdditiveStep


class OpaqueStep:
    """The same step as a diffusion offers it, with no closed form."""

    factor = None

    def __init__(self, factor):
        self._step = AdditiveStep(factor)
        self.strides = self._step.strides

    def __call__(self, states, nodes):
        return self._step(states, nodes)


def fitted(knots, dim, function):
    count = 16 * bspde.Splines(knots).size(dim)
    z = Sampling(0, count, range(count), 1.8).stratified_normals(dim)
    chart = Chart.gaussian(np.eye(dim))
    space = bspde.Splines(knots).space(chart)
    project, _ = space.projector(z, np.ones(count), MPI.COMM_SELF)
    return Fit(space, chart, project(function(z)))


@pytest.mark.parametrize("kind", [AdditiveStep, OpaqueStep])
@pytest.mark.parametrize("stride", [0.003, 0.03, 0.1, 0.3, 0.7])
@pytest.mark.parametrize(
    ("knots", "shape", "shortest"),
    [
        (400, [[1.0]], 0.03),
        (48, [[1.0, 0], [0, 1]], 0.4),
        (48, [[1.0, 0], [0.6, 0.8]], 0.4),
        (48, [[1.0], [0.5]], 0.4),
    ],
)
def test_every_wave_that_splines_hold_is_damped_as_it_should_be(
    knots, shape, shortest, stride, kind
):
    factor, random = stride * np.array(shape), np.random.default_rng(0)
    dim, noises = factor.shape
    waves = random.normal(size=(dim, 60))
    waves *= np.linspace(1, 2 * np.pi / shortest, 60) / np.linalg.norm(waves, axis=0)
    # Towards the edge the knots are too far apart for such waves, so they fade out.
    width = 0.5
    fit = fitted(
        knots, dim, lambda z: np.exp(-np.sum(z**2, 1) / 2 / width**2)[:, None] * np.cos(z @ waves)
    )
    z = random.uniform(-0.5, 0.5, (50, dim))
    mean, _ = expect(fit, kind(factor), z, noises, len(z))

    total = width**2 * np.eye(dim) + factor @ factor.T
    shifted = z[:, None] - 1j * width**2 * waves.T
    exponent = np.einsum("mki,ij,mkj->mk", shifted, np.linalg.inv(total), shifted)
    exact = np.exp(-exponent / 2 - width**2 * np.sum(waves**2, 0) / 2).real
    exact *= width**dim / np.sqrt(np.linalg.det(total))
    misfit = abs(fit(z) - np.exp(-np.sum(z**2, 1) / 2 / width**2)[:, None] * np.cos(z @ waves))
    # Seven nodes for each of two noises let exp(-2.3² / 2) of the knots' shortest wave through.
    leak = 0.015 if noises == 1 else 0.07
    assert (abs(mean - exact).max(axis=0) < leak + misfit.max(axis=0)).all()


@pytest.mark.parametrize("kind", [AdditiveStep, OpaqueStep])
@pytest.mark.parametrize("stride", [0.05, 0.2, 0.6])
def test_a_kink_has_its_expectation_and_its_slope(stride, kind):
    fit = fitted(400, 1, lambda z: np.maximum(z - 0.3, 0))
    z = np.linspace(-1, 1, 41)[:, None]
    mean, slope = expect(fit, kind(np.array([[stride]])), z, 1, len(z))
    d = (z - 0.3) / stride
    exact = d * ndtr(d) + np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
    assert_allclose(mean / stride, exact, atol=2e-4)
    assert_allclose(slope[:, 0] / stride, ndtr(d), atol=5e-4)

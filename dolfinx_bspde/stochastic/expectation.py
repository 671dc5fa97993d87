"""Conditional expectations of a fit over one step. They are exact for each sampled state."""

import numpy as np

from ..arrays import Array, slices
from .fit import Fit
from .gaussian import AdditiveStep
from .polynomials import HermiteSpace
from .protocols import Transition

_BLOCK = 2**20


def expect(later: Fit, step: Transition, states: Array, noises: int) -> tuple[Array, Array]:
    """E[later] (m, ...) and E[later ΔW] / √h (m, noises, ...), from each of the states."""
    if isinstance(step, AdditiveStep) and isinstance(later.space, HermiteSpace):
        coefficients = later.coefficients.reshape(len(later.coefficients), -1)
        smoothed = later.space.convolve(coefficients, later.chart.axes @ step.factor)
        mean = Fit(later.space, later.chart, smoothed.reshape(later.coefficients.shape))
        # Gaussian integration by parts turns the product with ΔW into a derivative.
        return mean(states), mean.derivative(states, step.factor[None, :, :noises])

    nodes, weights = later.space.cubature(step.normals, step.stride(later.chart))
    moments = np.r_[weights[None], weights * nodes[:, :noises].T]
    width = int(np.prod(later.shape))
    result = np.empty((1 + noises, len(states), width))
    for rows in slices(len(states), _BLOCK // (len(nodes) * max(width, 32))):
        reached = step(states[rows], nodes[None]).swapaxes(0, 1)
        values = later(reached.reshape(-1, states.shape[1])).reshape(len(nodes), -1)
        result[:, rows] = (moments @ values).reshape(1 + noises, -1, width)
    result = result.reshape(1 + noises, len(states), *later.shape)
    return result[0], result[1:].swapaxes(0, 1)

"""Conditional expectations of a fit over one step. They are exact for each sampled state."""

import math
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, flatten_rows
from .chart import Chart
from .cubature import fifth_degree
from .fit import Fit
from .protocols import LinearTransition, Transition

_BLOCK = 2**20  # The table of next values holds at most so many numbers.


@dataclass(frozen=True)
class _TurnedStep:
    """A step whose normals are the orthonormal `axes` (normals, fewer) times fewer ones."""

    step: Transition
    axes: Array
    factor = None

    @property
    def normals(self) -> int:
        return self.axes.shape[1]

    def strides(self, chart: Chart) -> Array:
        return self.step.strides(chart) @ self.axes

    def __call__(self, states: Array, nodes: Array) -> Array:
        return self.step(states, nodes @ self.axes.T)


def expect(
    later: Fit, step: Transition, states: Array, noises: int, most: int
) -> tuple[Array, Array]:
    """E[later] (m, ...) and E[later ΔW] / √h (m, noises, ...), from each of the states.

    No rank has more than `most` states. All call the step equally often, as it may be collective.
    """
    if step.factor is not None:
        spread = later.chart.axes @ step.factor
        if (smoothed := later.space.convolve(flatten_rows(later.coefficients), spread)) is not None:
            blurred = Fit(later.space, later.chart, smoothed.reshape(later.coefficients.shape))
            states = step(states, np.zeros((1, 1, step.normals)))[:, 0]
            # Gaussian integration by parts turns the product with ΔW into a derivative.
            return blurred(states), blurred.derivative(states, step.factor[None, :, :noises])
        if step.normals > len(step.factor):  # A cubature needs no more normals than entries.
            axes = np.linalg.qr(step.factor.T)[0]
            mean, slope = expect(later, _TurnedStep(step, axes), states, axes.shape[1], most)
            return mean, np.moveaxis(np.tensordot(axes[:noises], slope, (1, 1)), 0, 1)

    if isinstance(step, LinearTransition):
        return _along_curved_axes(
            later, step(states, np.zeros((1, 1, step.normals)))[:, 0], step.loads(states)
        )

    strides = step.strides(later.chart)
    space, coefficients = later.space.blurred(later.coefficients, strides)
    # With more columns than functions, it is cheaper to average the functions themselves.
    shape, columns = later.shape, flatten_rows(coefficients)
    is_wide = columns.shape[1] > len(columns)
    later = Fit(space, later.chart, np.eye(len(columns)) if is_wide else columns)
    nodes, weights = space.cubature(strides)
    entries = most * len(nodes) * max(math.prod(later.shape), 32)
    blocks = np.array_split(states, -(-entries // _BLOCK))
    parts = [average(later, step(block, nodes[None]), nodes, weights, noises) for block in blocks]
    mean, slope = (np.concatenate(part) for part in zip(*parts, strict=True))
    if is_wide:
        mean, slope = mean @ columns, np.tensordot(slope, columns, 1)
    return mean.reshape(len(states), *shape), slope.reshape(len(states), noises, *shape)


def _along_curved_axes(later: Fit, means: Array, loads: Array) -> tuple[Array, Array]:
    """Only the normals that move those need a cubature, and they are no more than the axes."""
    moves = (later.chart.axes @ loads)[:, : later.space.curved]
    normals = np.linalg.qr(moves.mT)[0]
    nodes, weights = (
        fifth_degree(normals.shape[2]) if normals.shape[2] else (np.zeros((1, 0)), np.ones(1))
    )
    mean = np.zeros((len(means), *later.shape))
    slope = np.zeros((len(means), loads.shape[2], *later.shape))
    for node, weight in zip(nodes, weights, strict=True):
        reached = means + (loads @ (normals @ node)[..., None])[..., 0]
        mean += weight * later(reached)
        # Gaussian integration by parts gives this derivative.
        slope += weight * later.derivative(reached, loads)
    return mean, slope


def average(
    later: Fit, reached: Array, nodes: Array, weights: Array, noises: int
) -> tuple[Array, Array]:
    """The same two expectations, given the states (m, L, dim) that a cubature's nodes lead to."""
    states = reached.swapaxes(0, 1).reshape(-1, reached.shape[2])
    values = later(states, along_chords=later.space.is_local)
    moments = np.r_[weights[None], weights * nodes[:, :noises].T]
    result = moments @ flatten_rows(values.reshape(len(nodes), len(reached), *later.shape))
    result = result.reshape(1 + noises, len(reached), *later.shape)
    return result[0], result[1:].swapaxes(0, 1)

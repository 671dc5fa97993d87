"""The samples at one time, and the regression on them."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ..support.arrays import Array, flatten_rows, row_norms
from ..support.parallel import Comm, collective, total
from ..support.reporting import warn
from .expectation import expect
from .fit import Fit
from .protocols import ClosedSpace, Misfit, Process, Regression, Reverting
from .relaxation import Relaxation

_MISFIT_COLUMNS = 6  # So many principal components of a field show how it depends on the state.


class Levels:
    """Makes the levels of a sweep. Those with the same standardised samples share a projector."""

    def __init__(self, process: Process, regression: Regression, comm: Comm) -> None:
        self.process, self.regression, self.comm = process, regression, comm
        self._last: Level | None = None
        self._warned = False

    def __getitem__(self, j: int) -> "Level":
        level = Level(self.process, j, self.regression, self.comm)
        if self._last is not None and self._last.design.z is level.design.z:
            level.project = self._last.project
        else:
            level.project, ill_posed = level.space.projector(
                level.design.z, level.weights, self.comm
            )
            if ill_posed and not self._warned:
                self._warned = True
                warn(
                    self.comm,
                    f"The regression on {self.regression} is ill-conditioned at t = {level.t:.6g},"
                    " and was regularised. Use more samples or a smaller space.",
                )
        self._last = level
        return level


class Level:
    """A rank's samples at one time of the partition.

    Attributes:
        weights: The ratio of the state's density to that of the samples, up to a factor.
        next: The index of the time to which its step goes.
        most: No rank has more states.
        scale: The size of the solution so far, against which errors are judged.
        variation: The same, with little of any constant offset.
    """

    project: Callable[[Array], Array]
    scale = variation = 0.0

    def __init__(self, process: Process, j: int, regression: Regression, comm: Comm) -> None:
        self.process, self.j, self.next, self.comm = process, j, j + 1, comm
        self.t = float(process.times[j])
        with collective(comm):
            self.design = process.design(j)
        self.states, self.index, self.count = (
            self.design.states,
            self.design.index,
            process.sampling.count,
        )
        self.space = regression.space(self.design.chart)
        self.weights = self.design.weights
        self.most = -(-self.count // comm.size)

    def stretched(self, to: int, guests: Array, most: int) -> "Level":
        """This level, stepping to a later time and with more states, which no fit sees.

        No rank has more than `most` guests.
        """
        level = copy(self)
        level.next, level.states, level.most = to, np.r_[self.states, guests], self.most + most
        return level

    @property
    def h(self) -> float:
        """The length of the step to the next time."""
        return float(self.process.times[self.next]) - self.t

    @property
    def is_first(self) -> bool:
        """Whether the next time is T, so that this is the first step of the sweep."""
        return self.next == len(self.process.times) - 1

    def fit(self, *values: Array) -> list[Fit]:
        """The least-squares fit of each array (m, ...), in one collective call."""
        columns = [flatten_rows(array[: len(self.index)]) for array in values]
        ends = np.cumsum([block.shape[1] for block in columns])
        parts = np.split(self.project(np.hstack(columns)), ends[:-1], axis=1)
        return [
            Fit(self.space, self.design.chart, part.reshape(len(part), *array.shape[1:]).copy())
            for part, array in zip(parts, values, strict=True)
        ]

    def misfit(self, fit: Fit, values: Array, weight: float = 1.0) -> Misfit:
        """For what a fit leaves at the samples, (m, ...), in few columns. Collective."""
        columns, coefficients = (
            flatten_rows(values[: len(self.index)]),
            flatten_rows(fit.coefficients),
        )
        grams = (
            total(self.comm, (columns.T * self.weights) @ columns),
            coefficients.T @ coefficients,
        )
        both = sum(gram / (gram.trace() + 1e-300) for gram in grams)
        axes = self.comm.bcast(np.linalg.eigh(both)[1][:, -_MISFIT_COLUMNS:])
        parts = coefficients @ axes, weight * columns @ axes
        return Misfit(self.comm, self.design, self.space, *parts)

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """The samples' mean of values (m, ...), by default with their weights. Collective."""
        rows = np.c_[np.ones(len(self.index)), flatten_rows(values[: len(self.index)])]
        sums = total(self.comm, (self.weights if weights is None else weights) @ rows)
        return (sums[1:] / sums[0]).reshape(values.shape[1:])

    def expect(
        self, first: Fit, *others: Fit | None, drift: Array | None = None, with_slope: bool = True
    ) -> tuple[list[Array], Array]:
        """E[F] for fits F of one shape at the next time, and E[F ΔW] / h for the first.

        The latter has the noises as its last axis but one. With a `drift` of the noise, ΔW is taken
        from its mean. It is 0 unless it is wanted. None stands for 0. Collective.
        """
        fits = [first, *filter(None, others)]
        joint = Fit(first.space, first.chart, np.stack([fit.coefficients for fit in fits], axis=1))
        noises = self.process.noises * with_slope
        with collective(self.comm):
            step = self.process.transition(self.j, self.next, drift)
            mean, slope = expect(joint, step, self.states, noises, self.most)
        found = iter(mean.swapaxes(0, 1))
        means = [next(found) if fit else np.zeros_like(mean[:, 0]) for fit in (first, *others)]
        if not with_slope:
            *shape, n = means[0].shape
            return means, np.broadcast_to(0.0, (*shape, self.process.noises, n))
        return means, np.moveaxis(slope[:, :, 0], 1, -2) / np.sqrt(self.h)

    def midway(self, drift: Array) -> Array:
        """The states halfway between the samples and their means after the step. Collective."""
        with collective(self.comm):
            step = self.process.transition(self.j, self.next, drift)
            # These nodes make a cubature of the third degree.
            axes = np.sqrt(step.normals) * np.eye(step.normals)
            return (self.states + step(self.states, np.r_[axes, -axes][None]).mean(axis=1)) / 2

    def without_noise(self) -> Array:
        """The states that a step with no noise leads to. Collective."""
        with collective(self.comm):
            step = self.process.transition(self.j, self.next)
            return step(self.states, np.zeros((1, 1, step.normals)))[:, 0]

    @cached_property
    def is_relaxed(self) -> bool:
        """Whether the state reverts, and the space can tell what it forgets within a step."""
        reverts = isinstance(self.process, Reverting) and self.process.reverts
        return reverts and isinstance(self.space, ClosedSpace)

    def sharp_part(self, fit: Fit, share: float) -> Fit:
        """What the noise erases of a local fit in this share of the step, roughly.

        If the level `is_relaxed`, it is the part that `relaxation.py` defines.
        """
        if self.is_relaxed:
            process, space = cast(Reverting, self.process), cast(ClosedSpace, fit.space)
            j = self.j if fit.chart is self.design.chart else self.next
            relaxation = Relaxation(space.generator(*process.coefficients(j)), self.h)
            part = relaxation(flatten_rows(fit.coefficients))
            return replace(fit, coefficients=part.reshape(fit.coefficients.shape))
        strides = self.process.transition(self.j, self.next).strides(fit.chart)
        return fit - replace(
            fit, coefficients=fit.space.softened(fit.coefficients, share**0.5 * strides)
        )

    def smoothed(self, fit: Fit, share: float) -> Fit:
        """A fit less such a sharp part, but changed only to second order where it is smooth.

        A global fit stays whole. So does any, if the noise dies out at an end of the chart.
        """
        if self.is_relaxed:
            return fit
        if fit.chart.closed is not None and fit.chart.closed.any():
            return fit
        return fit - self.sharp_part(self.sharp_part(fit, share), share)

    def derivative(self, fit: Fit) -> Array:
        """The factor of dW in Itô's formula for a fit at this time, shaped as in `expect`."""
        with collective(self.comm):
            volatility = self.process.volatility(self.j, self.states)
        return np.moveaxis(fit.derivative(self.states, volatility), 1, -2)

    def fit_derivative(self, fit: Fit) -> Fit:
        """The fit of `derivative`. Collective.

        A noise that dies out like a root, as a variance's does, leaves a cusp in it. So the noise's
        size is factored out and fitted by its square, if that holds the samples better.
        """
        with collective(self.comm):
            volatility = self.process.volatility(self.j, self.states)
        if self.process.is_additive:
            columns, directions = flatten_rows(fit.coefficients), fit.chart.axes @ volatility[0]
            if (exact := fit.space.differentiated(columns, directions)) is not None:
                exact = exact.reshape(*exact.shape[:2], *fit.shape)
                return replace(fit, coefficients=np.ascontiguousarray(np.moveaxis(exact, 1, -2)))
        values = np.moveaxis(fit.derivative(self.states, volatility), 1, -2)
        (plain,) = self.fit(values)
        if not fit.chart.warp.any():  # A state whose noise dies out is skewed, and so has a warp.
            return plain
        squares = np.sum(fit.chart.push(self.states, volatility) ** 2, axis=1)
        rest, envelope = self.fit(values / np.sqrt(squares + 1e-300)[:, None, :, None], squares)
        factored = replace(rest, envelope=envelope.coefficients)
        misfits = np.column_stack([row_norms(f(self.states) - values) for f in (plain, factored)])
        return (plain, factored)[self.comm.bcast(int(self.mean(misfits**2).argmin()))]

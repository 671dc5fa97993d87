"""What a solution leaves of the finite-element equation at one of its times, as loads."""

from functools import cached_property

import numpy as np

from ..backward.kernel import Integrand, evaluate
from ..backward.obstacle import LAG, Shortfall
from ..support.arrays import Array, flatten_rows
from ..support.parallel import collective
from .solution import SolutionData


class Residual:
    """Each method gives loads (free, m, components) at m states, and is collective.

    What lies in the span of the modes is not to be read: q's own change in time is left out.
    """

    def __init__(self, solution: SolutionData) -> None:
        self._solution, self._source = solution, solution.require_source("")
        self._problem, self._times = self._source.problem, solution.settings.times
        self._points, self._free = self._source.elements.points[0], solution.basis.matrices.free

    def of_equation(self, j: int, states: Array) -> Array:
        """The operator's, the driver's and the obstacle's, at the j-th time."""
        problem, solution, t = self._problem, self._solution, float(self._times[j])
        q, r = solution.trajectory.q[j](states), solution.trajectory.r[j](states)
        loads = self._of_operator(t, states, q)
        if problem.driver is not None:
            loads += self._loads(self._values(problem.driver, t, states, q=q, r=r))
        if problem.is_american:
            loads -= self.of_exercise(j, states) / (LAG * (self._times[j + 1] - t))
        return loads

    def of_exercise(self, j: int, states: Array) -> Array:
        """What the obstacle adds to q at the j-th time."""
        held, t = self._solution.held[j](states), float(self._times[j])
        return self._loads(self._values(Shortfall(self._problem), t, states, q=held))

    def of_boundary(self, j: int, states: Array) -> Array:
        """The boundary modes' part of q, whose change in time nothing else makes up for."""
        n, q = len(self._solution.basis), self._solution.trajectory.q[j](states)
        return self._loads(np.tensordot(self._source.tables.full.modes[:, n:], q[..., n:], (1, 2)))

    def _of_operator(self, t: float, states: Array, q: Array) -> Array:
        elements, diffusion = self._source.elements, self._problem.diffusion
        columns = q.reshape(-1, q.shape[2]).T
        own = elements.matrices if diffusion is None else elements.undiffused
        loads = own.action(self._solution.modes @ columns)
        if diffusion is not None:
            kappa, dim = self._values(diffusion, t, states), len(self._gradients)
            slopes = (self._gradients @ columns).reshape(dim, len(kappa), *q.shape[:2])
            if diffusion.dim:
                fluxes = np.einsum("pmab,bpmc->apmc", kappa.reshape(-1, len(q), dim, dim), slopes)
            else:
                fluxes = kappa * slopes
            fluxes = fluxes.reshape(dim, len(kappa), columns.shape[1])
            loads += self._points.flux_loads(fluxes)[self._free]
        return loads.reshape(-1, *q.shape[:2])

    def _values(self, term: Integrand, t: float, states: Array, **fields: Array) -> Array:
        full = self._source.tables.full
        with collective(full.comm):
            values = evaluate(full, self._problem.call(term, t, states, **fields))
            term.require_finite(values, t)
        return values

    def _loads(self, values: Array) -> Array:
        return self._points.loads(flatten_rows(values))[self._free].reshape(-1, *values.shape[1:])

    @cached_property
    def _gradients(self) -> Array:
        return self._source.gradients(self._source.tables.full)

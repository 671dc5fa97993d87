"""Projects the terminal value at many samples, without each meeting every Gauss point."""

import numpy as np

from ...space.rule import Rule, Tables
from ...support.arrays import Array
from ...support.parallel import anywhere, collective
from .empirical import POINTS, TEST_SNAPSHOTS, EmpiricalInterpolation, norms_of, spread_over
from .interpolative import MOST_COLUMNS
from .kernel import Call, integrate, project

_CHEAP = 3e6  # So many samples times Gauss points take no longer than the interpolation.
_CANDIDATES, _TYPICAL = 256, 5
_PRECISION = 1e-7  # This is relative to a typical terminal value. A decaying solution magnifies it.


class TerminalProjection:
    """The terminal values of most problems are combinations of a few fields, which it learns.

    A sample that they do not explain teaches it more, or else gets the full rule. The fields do not
    depend on the modes, so one object serves all modes of the same elements.
    """

    def __init__(self) -> None:
        self._interpolation: EmpiricalInterpolation | None = None
        self._training: Call | None = None
        self._is_hopeless = False

    def __call__(self, tables: Tables, call: Call) -> Array:
        """The coefficients for this rank's samples. Collective."""
        full, comm, n = tables.full, tables.full.comm, tables.full.modes.shape[1]
        values, rows = np.empty((call.samples, call.integrand.width, n)), np.arange(call.samples)
        for attempt in range(2):
            if self._interpolation is None or attempt:
                if not self._is_worth_learning(full, call[rows]):
                    break
                self._learn(tables, call[rows])
            if self._interpolation is not None:
                coefficients = integrate(full, self._interpolation.fields)
                with collective(comm), np.errstate(all="ignore"):
                    mix = self._interpolation(call[rows])
                    values[rows], rows = mix.factors @ coefficients, rows[~mix.is_explained]
        with collective(comm):
            if anywhere(comm, len(rows)):
                values[rows] = project(full, call[rows])
            call.integrand.require_finite(values, call.t)
        return values

    def _is_worth_learning(self, full: Rule, call: Call) -> bool:
        count, size = full.comm.allreduce(call.samples), full.comm.allreduce(len(full))
        is_costly = count > TEST_SNAPSHOTS and size >= 2 * POINTS and count * size > _CHEAP
        return call.varies and is_costly and not self._is_hopeless

    def _learn(self, tables: Tables, call: Call) -> None:
        comm = tables.full.comm
        some, _ = spread_over(comm, call, _CANDIDATES)
        self._training = trained_on = (
            some if self._training is None else self._training.joined(some)
        )
        few = trained_on[np.linspace(0, trained_on.samples - 1, _TYPICAL).astype(int)]
        size = float(np.median(norms_of(tables.centres, comm, [few])))
        interpolation = EmpiricalInterpolation(tables.full, [trained_on], _PRECISION, size)
        self._is_hopeless = (
            not interpolation.is_sound or interpolation.fields.shape[1] == MOST_COLUMNS
        )
        self._interpolation = interpolation if interpolation.is_sound else None

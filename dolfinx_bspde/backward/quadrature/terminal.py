"""Projects the terminal value at many samples, without each meeting every Gauss point."""

import numpy as np

from ...space.rule import Rule, Tables
from ...support.arrays import Array
from ...support.parallel import anywhere, collective
from .empirical import POINTS, WITNESSES, Expansion, norms_of, spread_over
from .interpolative import MOST_COLUMNS
from .kernel import Call, integrate, project

_CHEAP = 3e6  # samples times Gauss points: less takes no longer than finding a skeleton
_CANDIDATES, _TYPICAL = 256, 5
_PRECISION = 1e-7  # of the typical terminal value; a decaying solution magnifies it


class TerminalProjection:
    """The terminal values of most problems are combinations of a few fields, which it learns.

    A sample that they do not explain teaches it more, or else gets the full rule. The fields do not
    depend on the modes, so one object serves all modes of the same elements.
    """

    def __init__(self) -> None:
        self._expansion: Expansion | None = None
        self._taught: Call | None = None
        self._is_hopeless = False

    def __call__(self, tables: Tables, call: Call) -> Array:
        """The coefficients for this rank's samples. Collective."""
        full, comm, n = tables.full, tables.full.comm, tables.full.modes.shape[1]
        values, rows = np.empty((call.samples, call.integrand.width, n)), np.arange(call.samples)
        for attempt in range(2):
            if self._expansion is None or attempt:
                if not self._is_worth_learning(full, call[rows]):
                    break
                self._learn(tables, call[rows])
            if self._expansion is not None:
                coefficients = integrate(full, self._expansion.fields)
                with collective(comm), np.errstate(all="ignore"):
                    mix = self._expansion(call[rows])
                    values[rows], rows = mix.factors @ coefficients, rows[~mix.is_explained]
        with collective(comm):
            if anywhere(comm, len(rows)):
                values[rows] = project(full, call[rows])
            call.integrand.require_finite(values, call.t)
        return values

    def _is_worth_learning(self, full: Rule, call: Call) -> bool:
        count, size = full.comm.allreduce(call.samples), full.comm.allreduce(len(full))
        is_costly = count > WITNESSES and size >= 2 * POINTS and count * size > _CHEAP
        return call.varies and is_costly and not self._is_hopeless

    def _learn(self, tables: Tables, call: Call) -> None:
        comm = tables.full.comm
        some, _ = spread_over(comm, call, _CANDIDATES)
        self._taught = taught = some if self._taught is None else self._taught.joined(some)
        few = taught[np.linspace(0, taught.samples - 1, _TYPICAL).astype(int)]
        size = float(np.median(norms_of(tables.centres, comm, [few])))
        expansion = Expansion(tables.full, [taught], _PRECISION, size)
        self._is_hopeless = not expansion.is_sound or expansion.fields.shape[1] == MOST_COLUMNS
        self._expansion = expansion if expansion.is_sound else None

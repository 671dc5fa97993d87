"""Projects the terminal value at many samples, without each meeting every Gauss point."""

import numpy as np

from ..space.rule import Rule, Tables
from ..support.arrays import Array, flatten_rows, row_norms, slices
from ..support.parallel import anywhere, collective, total
from .kernel import Call, evaluate, integrate, project
from .skeleton import MOST_COLUMNS, Skeleton, find_skeleton

_CHEAP = 3e6  # samples times Gauss points: less takes no longer than finding a skeleton
_POINTS = 2048  # they meet a feature of a thousandth of the domain; witnesses find smaller ones
_CANDIDATES, _WITNESSES = 256, 6
_PRECISION = 1e-7  # of the typical terminal value; a decaying solution magnifies it
_SLACK = 10  # times that, before a sample counts as not explained
_BATCH = 256  # samples at a time


class TerminalProjection:
    """The terminal values of most problems are combinations of a few fields, which it learns.

    A sample that they do not explain teaches it more, or else gets the full rule.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, self._full = tables, tables.full
        self._size = tables.full.comm.allreduce(len(tables.full))
        self._skeleton: Skeleton | None = None
        self._taught: Call | None = None
        self._coefficients, self._allowed = np.empty(0), 0.0
        self._is_hopeless = self._size < 2 * _POINTS

    def __call__(self, call: Call) -> Array:
        """The coefficients for this rank's samples, less those of the lifting. Collective."""
        comm, n = self._full.comm, self._full.modes.shape[1]
        values, rows = np.empty((call.samples, call.integrand.width, n)), np.arange(call.samples)
        for attempt in range(2):
            if self._skeleton is None or attempt:
                if not self._is_worth_learning(call[rows]):
                    break
                self._learn(call[rows])
            values[rows], is_explained = self._combined(call[rows])
            rows = rows[~is_explained]
        with collective(comm):
            if anywhere(comm, len(rows)):
                values[rows] = project(self._full, call[rows])
            call.integrand.require_finite(values, call.t)
        return values - self._tables.lifting

    def _is_worth_learning(self, call: Call) -> bool:
        count = self._full.comm.allreduce(call.samples)
        varies = bool(call.plain or call.modal)
        return (
            varies and not self._is_hopeless and count > _WITNESSES and count * self._size > _CHEAP
        )

    def _learn(self, call: Call) -> None:
        comm = self._full.comm
        counts = comm.allgather(call.samples)
        picks = np.unique(np.linspace(0, sum(counts) - 1, _CANDIDATES).astype(int))
        picks -= sum(counts[: comm.rank])
        some, _ = call[picks[(picks >= 0) & (picks < call.samples)]].gathered(comm)
        self._taught = taught = some if self._taught is None else self._taught.joined(some)
        width = call.integrand.width

        def columns(rule: Rule, which: Array) -> Array:
            samples, places = np.unique(which // width, return_inverse=True)
            with collective(comm):
                values = evaluate(rule, taught[samples])[:, places, which % width]
                call.integrand.require_finite(values, call.t)
            return values

        centres = self._tables.centres
        few = columns(centres, np.unique(np.linspace(0, taught.samples * width - 1, 5).astype(int)))
        self._allowed = _PRECISION * np.median(np.sqrt(total(comm, centres.weights @ few**2)))
        allowed = np.full(taught.samples * width, self._allowed)
        skeleton, _ = find_skeleton(self._full, columns, allowed, 0, _POINTS, _WITNESSES)
        self._is_hopeless = skeleton.leftover > 0 or skeleton.values.shape[1] == MOST_COLUMNS
        self._skeleton = None if skeleton.leftover else skeleton
        self._coefficients = integrate(self._full, skeleton.values)

    def _combined(self, call: Call) -> tuple[Array, Array]:
        """The coefficients by the skeleton, and for which samples it holds."""
        width, skeleton = call.integrand.width, self._skeleton
        values = np.zeros((call.samples, width, self._full.modes.shape[1]))
        is_explained = np.zeros(call.samples, dtype=bool)
        with collective(self._full.comm), np.errstate(all="ignore"):
            for rows in slices(call.samples, _BATCH) if skeleton else ():
                assert skeleton is not None
                table = flatten_rows(evaluate(skeleton.points, call[rows]))
                _, mix, misfits = skeleton.fit(table)
                sizes = row_norms(table.T * np.sqrt(skeleton.points.weights))
                holds = misfits <= _SLACK * np.maximum(self._allowed, _PRECISION * sizes)
                values[rows] = (mix.T @ self._coefficients).reshape(values[rows].shape)
                is_explained[rows] = holds.reshape(-1, width).all(axis=1)
        return values, is_explained

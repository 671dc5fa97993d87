"""Chooses where the self-check's windows lie. A window is two neighbouring steps of the sweep."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...backward.schemes.protocol import Fits
from ...backward.sweep.run import Run
from ...support.arrays import row_norms

# There is a window for every so many steps: up to three windows, and then more. Each costs about
# one and a half steps.
_STEPS_EACH = 10, 16
_MOST_WINDOWS = 12  # The defects vary smoothly in between.
_CROWDING = 1.5  # With this power the windows crowd toward T, where the solution changes fastest.
_ABRUPT = 8  # A bend of the driver of this many times the median gets a window of its own.
_AROUND = 7  # That median is taken over so many bends. A jump makes two.


class WindowStarts:
    """Gives the indices j of the times at which windows start, for a sweep with this history."""

    def __init__(self, run: Run, history: Mapping[int, Fits]) -> None:
        self._history, self._comm, self._steps = history, run.comm, run.settings.steps
        self._times, is_second_order = run.levels.process.times, run.scheme.order > 1
        # Such a scheme's first step is of another kind, and so is each after a restart.
        self._latest = len(self._times) - 3 - is_second_order
        self._restarts = np.isin(self._times, run.problem.breakpoints.restarts) & is_second_order
        self._top = min(max(self._steps - 3, 0), self._latest)

    def regular(self) -> list[int]:
        """Those that stand for their neighbours."""
        few, more = (self._steps // each for each in _STEPS_EACH)
        count = int(np.clip(max(min(few, 3), more), 2, _MOST_WINDOWS))
        wanted = np.rint(self._top * (1 - np.linspace(0, 1, count) ** _CROWDING)).astype(int)
        nearby = ([k for k in (j, j - 1, j - 2) if self._is_usable(k)] for j in wanted.tolist())
        return sorted({found[0] for found in nearby if found})

    def at_jump(self, has_layer: bool) -> list[int]:
        """The one across the driver's most abrupt change, if it has any. Collective.

        The driver bends in a layer at T too, which is no jump.
        """
        history, end = self._history, self._top + 1 if has_layer else len(self._times) - 1
        levels = [j for j in range(1, end) if j in history]
        drivers = [history[j].f.coefficients for j in levels]
        if len(levels) < _AROUND or len({f.shape for f in drivers}) > 1:
            return []
        h = np.diff(self._times[levels])
        slopes = np.diff([f.ravel() for f in drivers], axis=0) / h[:, None]
        bends = row_norms(np.diff(slopes, axis=0)) * np.minimum(h[:-1], h[1:])
        padded = np.pad(bends, _AROUND // 2, "median", stat_length=_AROUND)
        excess = bends - _ABRUPT * np.median(sliding_window_view(padded, _AROUND), axis=1)
        excess *= [self._is_usable(j) and not self._restarts[j + 3] for j in levels[:-2]]
        k = int(excess.argmax())
        # Euler reads the driver at a step's start, so the window must start just before the jump.
        j, (first, second) = levels[k], row_norms(slopes[k : k + 2])
        j += bool(second > first and j < self._latest and self._is_usable(j + 1))
        return self._comm.bcast([j] if excess[k] > 0 else [])

    def _is_usable(self, j: int) -> bool:
        return j >= 0 and j + 2 in self._history and not self._restarts[j + 1 : j + 3].any()

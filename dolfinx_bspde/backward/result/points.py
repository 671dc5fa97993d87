"""The error of q(0) at the user's points, relative to the value at each.

For a point x, with |·| for the norm over the components, that error is

    |e(x)| / max(|q(x)|, 0.1 max |q(x ± d)|).

d runs along the axes and diagonals, over 2% of the mesh's extent. This floor serves a point where q
crosses 0. It is local, since q may be a million times larger at the far end of the mesh.
"""

import numpy as np

from ...space.probe import Probe, largest_around
from ...support.arrays import Array
from .fields import SweepResult

# The floor acts within 0.2% of the extent from a zero, and not where q varies under tenfold in 2%.
_FLOOR, _AROUND = 0.1, 0.02
_ROUNDING = 1e-13  # A value below this share of q's root mean square is rounding.


class PointErrors:
    """Measures errors relative to one result. Collective.

    Attributes:
        contrast: How many times q(0) is larger, as a root mean square in x, than at any point. An
            error that is spread over the domain counts so many times more there.
        sizes: (points,), what the errors at the points are relative to.
    """

    def __init__(self, result: SweepResult) -> None:
        self._points, self.contrast = result.source.problem.points, 1.0
        self.sizes = np.empty(0)
        if self._points is None:
            return
        V, q = result.source.basis.V, result.initial_q @ result.modes.T
        around = largest_around(V, self._points, _AROUND, lambda dofs: q[:, dofs])
        typical = np.linalg.norm(result.initial_q) / np.sqrt(result.source.basis.matrices.volume)
        sizes = np.maximum(
            np.linalg.norm(self._values(result), axis=0), _FLOOR * np.linalg.norm(around, axis=0)
        )
        self.sizes = sizes.clip(_ROUNDING * typical + 1e-300)
        self.contrast = V.mesh.comm.bcast(max(1.0, float(typical / self.sizes.min())))

    def __call__(self, first: SweepResult, second: SweepResult) -> float:
        """The largest relative distance at a point, or 0 if there are none."""
        if self._points is None:
            return 0.0
        gaps = np.linalg.norm(self._values(first) - self._values(second), axis=0)
        return first.source.basis.comm.bcast(float(np.max(gaps / self.sizes)))

    def _values(self, result: SweepResult) -> Array:
        """(components, points)."""
        assert self._points is not None
        probe = Probe(result.source.basis.V, self._points)
        return probe.apply(probe.values(), result.initial_q @ result.modes[probe.dofs].T)

"""Finds the few combinations of the state on which a fit mostly depends: its active subspace.

They are the leading eigenvectors of C = E[∇F ∇Fᵀ], in coordinates in which the state is standard
normal. If F depends on k combinations alone, then C has the rank k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.parallel import Comm, total
from ..chart import Chart
from ..protocols import Misfit
from ..sampling import Directions
from .growth import of_highest_rank

_ACTIVE = 0.9  # Directions are active if they hold this share of C's trace.
_SAMPLES = 2048  # The gradient is smooth enough to be averaged over so many.


class GradientSpectrum(NamedTuple):
    """C's eigenvalues as shares of its trace, the largest first, and their directions at T."""

    shares: Array
    directions: Directions

    @classmethod
    def of_slopes(cls, comm: Comm, slopes: Array, chart: Chart) -> "GradientSpectrum":
        """From this rank's weighted gradients (m, rank, columns) in a chart. Collective."""
        values, vectors = np.linalg.eigh(
            total(comm, np.tensordot(slopes, slopes, ((0, 2), (0, 2))))
        )
        rows = vectors.T[::-1] @ chart.axes
        # An eigenvector's sign is arbitrary, but the samples follow it.
        rows *= np.sign(rows[range(len(rows)), abs(rows).argmax(axis=1)])[:, None]
        shares = values[::-1].clip(0) / (values.sum() + 1e-300)
        return comm.bcast(cls(shares, tuple(map(tuple, rows.tolist()))))

    @classmethod
    def of_fits(cls, misfits: Sequence[Misfit]) -> "GradientSpectrum":
        """From the fits of all these times together, of which the last is at T. Collective."""
        misfits, parts = of_highest_rank(misfits), []
        for misfit in misfits:
            design, some = misfit.design, misfit.design.index < _SAMPLES
            axes = np.eye(design.chart.rank)[None]
            slopes = misfit.space.derivative(design.z[some], misfit.coefficients, axes)
            parts.append(slopes * np.sqrt(design.weights[some, None, None]))
        columns = [part.swapaxes(1, 2).reshape(-1, part.shape[1], 1) for part in parts]
        return cls.of_slopes(misfits[-1].comm, np.concatenate(columns), misfits[-1].design.chart)

    def corrected(self, count: int, misfit: Misfit) -> Directions:
        """The first so many, after a Gauss-Newton step for a fit F(u, v) at T. Collective.

        The step δ solves Σ |∂F/∂u · δ v + misfit|² = min, for the first `count` coordinates u.
        """
        design, comm = misfit.design, misfit.comm
        along = np.eye(design.chart.rank)[None, :, :count]
        slopes = misfit.space.derivative(design.z, misfit.coefficients, along)
        weighted = slopes * design.weights[:, None, None]
        gram = total(comm, np.tensordot(weighted, slopes, ((0, 2), (0, 2))))
        loads = total(comm, np.einsum("mkc,mc->km", weighted, misfit.values) @ design.z[:, count:])
        step = -np.linalg.lstsq(gram, loads)[0] @ design.chart.axes[count:]
        rows = np.array(self.directions[:count])
        rows += rows @ np.linalg.pinv(design.chart.axes)[:, :count] @ step
        return comm.bcast(tuple(map(tuple, rows.tolist())))

    def active(self, most: int, share: float = _ACTIVE) -> Directions:
        """The fewest that hold this share; or none, if that takes more than `most`."""
        count = 1 + int(np.searchsorted(self.shares.cumsum(), share))
        return self.directions[:count] if count <= min(most, len(self.shares)) else ()

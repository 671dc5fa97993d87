"""Anderson's acceleration of a fixed-point iteration, for each of many rows by itself."""

import numpy as np

from ...support.arrays import Array

_DEPTH = 6  # Older iterates only spoil the conditioning.
_RIDGE = 1e-10  # This keeps the system regular when iterates repeat.


class Anderson:
    """The last iterates (m, d) of the rows that are still going, and their residuals.

    Attributes:
        steps, changes: (m, k, d), their differences, the latest last.
    """

    def __init__(self, x: Array, residual: Array) -> None:
        self.x, self.residual = x, residual
        self.steps = self.changes = np.empty((len(x), 0, x.shape[1]))

    def record(self, x: Array, residual: Array) -> None:
        """Remember the next iterate."""
        self.steps, self.changes = (
            np.concatenate([past[:, 1 - _DEPTH :], new[:, None]], axis=1)
            for past, new in ((self.steps, x - self.x), (self.changes, residual - self.residual))
        )
        self.x, self.residual = x, residual

    def keep(self, rows: Array) -> None:
        """Forget all other rows."""
        self.x, self.residual = self.x[rows], self.residual[rows]
        self.steps, self.changes = self.steps[rows], self.changes[rows]

    def update(self, damping: Array) -> Array:
        """What to take from the latest iterate, if the plain update is its damped residual."""
        plain, changes = damping * self.residual, self.changes * damping[:, None]
        if not changes.shape[1]:
            return plain
        gram = changes @ changes.swapaxes(1, 2)
        gram[~np.isfinite(gram.sum(axis=(1, 2)) + plain.sum(axis=1))] = np.eye(gram.shape[1])
        diagonal = np.einsum("mii->mi", gram)
        diagonal += _RIDGE * diagonal + 1e-300
        weights = np.linalg.solve(gram, changes @ plain[:, :, None])
        return plain + (weights.swapaxes(1, 2) @ (self.steps - changes))[:, 0]

"""The functions that hold a solution: the modes, and a few more that carry its boundary values."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..support.arrays import Array
from ..support.parallel import total
from .basis import BasisData
from .tabulation import MeshQuadrature

# Less than this share of a lifting is rounding. The modes may hold all of a Robin condition's.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Span:
    """n modes, and p boundary modes: what the former miss of p liftings, made orthonormal.

    Coefficients are then L² products, and the equation of a mode holds no change of the boundary
    values in time, nor their noise.

    Attributes:
        columns: (local degrees of freedom with ghosts, n + p).
        split: Takes coefficients to those of the modes and the liftings themselves.
    """

    columns: Array
    split: Array

    @classmethod
    def of(cls, basis: BasisData, liftings: Array | None, points: MeshQuadrature) -> "Span":
        """For liftings (degrees of freedom, p). Collective."""
        modes, comm, n = basis.modes, basis.comm, len(basis)
        if liftings is None:
            return cls(modes, np.eye(n))
        loads = points.loads(points.values(liftings))
        overlap = total(comm, modes[: len(loads)].T @ loads)
        rest = liftings - modes @ overlap
        values = points.values(rest)
        gram = total(comm, (values.T * points.weights) @ values)
        factor = np.linalg.cholesky(gram + np.diag(_ROUNDING**2 * np.sum(overlap**2, axis=0)))
        inverse = solve_triangular(factor, np.eye(len(factor)), lower=True)
        split = block_diag(np.eye(n), inverse)
        split[n:, :n] = -inverse @ overlap.T
        return cls(np.c_[modes, rest @ inverse.T], split)

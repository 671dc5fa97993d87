"""A space of finite-element functions that grows by the operator's responses to loads."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from ..support.arrays import Array, slices
from ..support.parallel import Comm, on_root, total
from .operator import Matrices
from .petsc import multiply

WIDEST = 64
"""No more functions are added at a time."""

# A round costs far more than a few functions do. So if it adds any, it adds smaller ones too.
_MORE = 4.0
# A Krylov sequence has at most so many blocks. Each lowers the heat flow's error by 2.4.
_DEPTH = 10
# What is new in a block falls by 4 with each, and so understates that error by this factor.
_GAIN = 2.0
_RESOLVED = 1e-6  # A Gram matrix cannot tell this share of the strongest column from rounding.


class Subspace:
    """L²-orthonormal columns of free unknowns, with the operator's matrix in them. Collective.

    It starts with modes that have these eigenvalues, and `duals`, the mass matrix times them.
    """

    def __init__(self, matrices: Matrices, modes: Array, duals: Array, eigenvalues: Array) -> None:
        self.matrices, self._comm = matrices, matrices.V.mesh.comm
        self._blocks, self._stiffness = [(modes, duals)], np.diag(eigenvalues)

    @classmethod
    def empty(cls, matrices: Matrices) -> "Subspace":
        """The space of 0 alone."""
        nothing = np.empty((len(matrices.free), 0))
        return cls(matrices, nothing, nothing, np.empty(0))

    def __len__(self) -> int:
        return len(self._stiffness)

    def add(self, columns: Array, least: float, most: int = WIDEST) -> tuple[Array, Array]:
        """Add what is new in some functions, in the directions where it is larger than `least`.

        Only the `most` largest count. Returns the loads of the added functions, and their strengths
        in the columns.
        """
        size = np.sqrt(
            self._comm.allreduce(
                np.einsum("ik,ik,i->", columns, columns, self.matrices.mass_diagonal)
            )
        )
        columns = columns - self._from_coordinates(self._to_coordinates(columns, 1), 0)
        duals = multiply(self.matrices.mass, columns)
        mix, strengths = principal(
            self._comm, columns.T @ duals, max(least, 1e-3 * _RESOLVED * size), most
        )
        if not len(strengths):
            return duals[:, :0], strengths
        columns, duals = columns @ mix, duals @ mix
        # This is rounding, which the scaling has magnified.
        overlap = self._to_coordinates(columns, 1)
        columns -= self._from_coordinates(overlap, 0)
        duals -= self._from_coordinates(overlap, 1)
        mix = np.linalg.inv(np.linalg.cholesky(total(self._comm, columns.T @ duals))).T
        self._blocks.append((columns @ mix, duals @ mix))
        rows = self.coordinates(multiply(self.matrices.stiffness, self._blocks[-1][0]))
        self._stiffness = np.block([[self._stiffness, rows[: len(self)]], [rows.T]])
        return self._blocks[-1][1], strengths

    def add_all(self, columns: Array, least: float) -> None:
        """As `add`, for any number of directions of any strengths."""
        for some in slices(columns.shape[1], WIDEST):
            # One pass misses the directions that are lost in the rounding of far stronger ones.
            while _RESOLVED * self.add(columns[:, some], least)[1].max(initial=0.0) > least:
                pass

    def add_responses(
        self,
        solve: Callable[[Array], Array],
        shift: float,
        loads: Array,
        least: float,
        depth: int = _DEPTH,
        most: int = WIDEST,
        share: float = 0.0,
    ) -> float:
        """Add what the heat flow makes of some loads, and return the size below which it stopped.

        That is `least`, or a `share` of the largest response if that is more. `solve` inverts the
        operator plus `shift`, which is about the fastest rate that matters.
        """
        for block in range(depth):
            if not loads.shape[1]:
                break
            responses = solve(loads)
            if share and not block:
                new = responses - self._from_coordinates(self._to_coordinates(responses, 1), 0)
                squares = total(self._comm, self.matrices.mass_diagonal @ new**2)
                largest = self._comm.bcast(float(np.sqrt(squares.max())))
                least = max(least / (_MORE if largest > least else 1), share * largest)
            duals, strengths = self.add(responses, least, most)
            loads = duals * (_GAIN * shift * strengths)
        return least

    def coordinates(self, loads: Array) -> Array:
        """Those (len, columns) of the projections of the functions that have these loads."""
        return self._to_coordinates(loads, 0)

    def functions(self, coordinates: Array) -> Array:
        """The free unknowns of the functions with these coordinates."""
        return self._from_coordinates(coordinates, 0)

    def diagonalised(self) -> tuple[Array, Array]:
        """The Ritz values, and the coordinates of the Ritz vectors, the same on all ranks."""
        values, vectors = on_root(self._comm, lambda: tuple(np.linalg.eigh(self._stiffness)))
        return values.clip(0), vectors

    def _to_coordinates(self, columns: Array, part: int) -> Array:
        return total(self._comm, np.vstack([block[part].T @ columns for block in self._blocks]))

    def _from_coordinates(self, coordinates: Array, part: int) -> Array:
        ends = np.cumsum([block[0].shape[1] for block in self._blocks])
        pieces = iter(zip(self._blocks, np.split(coordinates, ends[:-1]), strict=True))
        block, rows = next(pieces)
        result = block[part] @ rows
        for block, rows in pieces:
            result += block[part] @ rows
        return result


def ritz_pairs(matrices: Matrices, columns: Array) -> tuple[Array, Array]:
    """The Ritz values and vectors in the span of nearly orthogonal free unknowns. Collective."""
    comm, pencil = matrices.V.mesh.comm, (matrices.stiffness, matrices.mass)
    stiffness, mass = (total(comm, columns.T @ multiply(matrix, columns)) for matrix in pencil)
    values, vectors = on_root(comm, lambda: eigh(stiffness, mass))
    return values.clip(0), columns @ vectors


def principal(comm: Comm, gram: Array, least: float, most: int = WIDEST) -> tuple[Array, Array]:
    """The mix that makes columns orthonormal, in the directions stronger than `least`.

    `gram` is this rank's share of their Gram matrix. The strengths are returned too.
    """
    gram = total(comm, gram)

    def strongest() -> tuple[Array, Array]:
        squares, axes = np.linalg.eigh(gram)
        floor = max(least**2, _RESOLVED**2 * squares.max(initial=0.0))
        kept = np.flatnonzero(squares > floor)[::-1][:most]
        return axes[:, kept] / np.sqrt(squares[kept]), np.sqrt(squares[kept])

    return on_root(comm, strongest)  # Ranks that rounded differently would build different spaces.

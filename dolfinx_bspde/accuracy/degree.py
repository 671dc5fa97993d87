"""The same modes in elements of one degree more, and the mesh's error as a sweep there shows it."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..space.basis import BasisData, fits_in_memory
from ..space.subspace import Subspace
from ..space.transfer import interpolated
from ..stochastic.trajectory import in_modes
from ..support.arrays import Array, slices
from ..support.parallel import total
from .solution import SolutionData
from .swept import SweptRemainder

_AT_A_TIME = 32  # modes, which a subspace takes without dropping any


def in_higher_degree(basis: BasisData) -> BasisData | None:
    """None if those elements do not fit in memory. Collective."""
    V = fem.functionspace(basis.V.mesh, ("Lagrange", basis.V.ufl_element().degree + 1))
    if not fits_in_memory(V, len(basis), basis.factorise):
        return None
    matrices = basis.operator.assemble(V)
    columns, space = interpolated(basis.V, V, basis.modes)[matrices.free], Subspace.empty(matrices)
    for some in slices(len(basis), _AT_A_TIME):
        space.add(columns[:, some], 0.0)
    values, vectors = space.diagonalised()
    return basis.adapted(matrices, values, space.functions(vectors))


def swept_mesh_error(solution: SolutionData, remainder: SweptRemainder) -> Array | None:
    """The error at the remainder's snapshots, in orthonormal coordinates. Collective.

    A layer where the diffusion is small, or a free boundary, escapes a typical operator.
    """
    is_field = "y" in solution.require_source("").problem.state.names  # which the modes define
    if is_field or (basis := in_higher_degree(solution.basis)) is None:
        return None
    source = solution.require_source("").in_basis(basis)

    def at_points(columns: Array, V: fem.FunctionSpace) -> Array:
        points = source.elements.points[0]
        return np.sqrt(points.weights)[:, None] * points.values(interpolated(V, basis.V, columns))

    try:
        V, modes = solution.basis.V, source.span.columns
        overlap = total(basis.comm, at_points(solution.modes, V).T @ at_points(modes, basis.V))
        held = {j: in_modes(fit, overlap) for j, fit in solution.held.items()}
        trajectory = solution.trajectory.in_modes(overlap)
        higher = remainder.of(
            replace(
                solution,
                basis=basis,
                modes=modes,
                source=source,
                trajectory=trajectory,
                held=held,
                rule=None,
            )
        )
        own, other = remainder.richer, higher.richer
        both = np.c_[
            at_points(own.source.span.columns, V), at_points(other.source.span.columns, basis.V)
        ]
        gaps = np.concatenate(
            [remainder.at_snapshots(own.trajectory), -higher.at_snapshots(other.trajectory)],
            axis=-1,
        )
    finally:
        source.elements.release()
    squares, axes = np.linalg.eigh(total(basis.comm, both.T @ both))
    return gaps @ axes * np.sqrt(squares.clip(0))

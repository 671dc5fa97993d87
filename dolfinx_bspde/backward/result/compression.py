"""Turns a sweep's result into a small basis in which the operator is diagonal."""

import numpy as np
from scipy.special import exprel

from ...space.basis import BasisData
from ...space.petsc import multiply
from ...space.subspace import Subspace
from ...stochastic.fit import Fit
from ...stochastic.trajectory import in_modes
from ...support.arrays import Array
from ...support.parallel import on_root, total
from .fields import SweepResult
from .pod import proper_modes


def compressed_basis(
    result: SweepResult, kept: BasisData | None, precision: float, *, holds_initial: bool = False
) -> BasisData:
    """The `kept` modes, and as few more as hold the result to a relative error. Collective.

    If those suffice, the result is `kept` itself. The modes of a forward field always stay. With
    `holds_initial`, or if the problem has points, q(0) is held whole.
    """
    basis = result.source.basis
    others = result.continuation | _terminal_layer(result)
    mixes, strengths = on_root(
        basis.comm, lambda: proper_modes(result.trajectory, others, np.asarray, precision)
    )
    space = Subspace.empty(basis.matrices) if kept is None else subspace_of(kept)
    if kept is None and (state_modes := result.source.elements.state_modes) is not None:
        space.add_all(state_modes[basis.matrices.free], precision)
    space.add_all(_less_liftings(result, mixes * strengths[:, None]), precision)
    if holds_initial or result.source.problem.points is not None:
        for column in _less_liftings(result, result.initial_q).T[:, :, None]:
            held = space.functions(space.coordinates(multiply(basis.matrices.mass, column)))
            space.add(column - held, 0.0)
    if kept is not None and len(space) == len(kept):
        return kept
    return ritz_basis(basis, space) if len(space) else basis.leading(1)


def _less_liftings(result: SweepResult, coefficients: Array) -> Array:
    """The free unknowns (free, k) of k fields, less the liftings of their boundary values."""
    basis, liftings = result.source.basis, result.source.elements.liftings
    fields, fixed = result.modes @ coefficients.T, basis.matrices.fixed
    if liftings is not None:
        products = total(basis.comm, liftings[fixed].T @ np.c_[liftings[fixed], fields[fixed]])
        fields -= liftings @ np.linalg.solve(*np.hsplit(products, [len(products)]))
    return fields[basis.matrices.free]


def _terminal_layer(result: SweepResult) -> dict[int, Fit]:
    """The mean of exp(-sA) q_T over the terminal layer, under the index of T, for a modal sweep.

    A sweep in the compressed modes passes through that layer, of which the fits show only the ends.
    If q_T does not fit the boundary values, modes that lack this mean lose too much of it there.
    """
    source, fits = result.source, result.trajectory.q
    if result.modes is not source.span.columns:
        return {}
    factors, split = exprel(-source.typical_rates() / source.elements.shift), source.span.split
    factors[len(source.basis) :] = 1.0
    return {len(fits) - 1: in_modes(fits[-1], (split * factors) @ np.linalg.inv(split))}


def subspace_of(basis: BasisData) -> Subspace:
    """A space that starts with the modes of a basis."""
    matrices = basis.matrices
    return Subspace(matrices, basis.modes[matrices.free], basis.dual_modes, basis.eigenvalues)


def ritz_basis(like: BasisData, space: Subspace) -> BasisData:
    """The basis of a space in which the operator is diagonal (Rayleigh and Ritz). Collective."""
    values, vectors = space.diagonalised()
    return like.adapted(space.matrices, values, space.functions(vectors))

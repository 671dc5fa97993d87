"""Adapts the modes to a problem, from what they miss of its solution."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..space.basis import BasisData, adapted_basis, assembled, fits_in_memory
from ..space.operator import Operator
from ..space.petsc import multiply
from ..space.subspace import Subspace
from ..support.arrays import Array
from ..support.parallel import on_root, total
from .degree import in_higher_degree
from .discretisation import Discretisation
from .elements import SHIFT
from .norms import Errors
from .remainder import Remainder

ROUNDS = 12
"""Smooth data need one or two, and strong advection about seven."""

DEGREES = 2, 4
"""The first and last of the elements that `solve` chooses. Higher ones gain little at corners."""

_GOAL, _SHARE = 3e-4, 0.45  # the modes' error with no `tol`, and its share of one
_CUT = 0.4  # of the goal, for the frozen driver at the snapshots; the next sweep errs by more
_TIGHTER = 0.4  # times that, in each round from the third: the driver magnifies what is cut
_LEAST_GAIN = 0.2  # of what is missed is cut at most, though it be small and only its effect large
_STALLED = 0.7  # of the error two rounds before
_MOST_ADDED = 200  # the reduced rule then costs more than the rest of the solve
_LEAST_IN_LAYER = 0.02  # the weight of q_T if it is rough
_SEED_DEPTH = 2


class Adapter:
    """The rounds of one solve. Its methods are collective.

    Args:
        given: The modes that stay. With none, the solve owns the elements too.

    Attributes:
        goal: The error that the modes may have.
    """

    def __init__(self, given: BasisData | None, tol: float | None) -> None:
        self._given, self.goal = given, _GOAL if tol is None else _SHARE * tol
        self._cut = _CUT * self.goal
        self._errors: list[float] = []

    def wants_more(self, errors: Errors) -> bool:
        """Whether modes with these errors miss the goal, and another round may help."""
        error, earlier = max(errors), self._errors
        is_stalled = len(earlier) > 2 and error > _STALLED * earlier[-2]
        if not self.goal < error < np.inf or is_stalled or len(earlier) == ROUNDS:
            return False
        self._cut *= _TIGHTER if len(earlier) > 1 else 1.0
        self._errors.append(error)
        return True

    def enriched(self, basis: BasisData, remainder: Remainder, sizes: Errors) -> BasisData:
        """The given modes, and the fewest more that hold the snapshots of the whole solution."""
        space, snapshots, whole = remainder.space, remainder.snapshots, remainder.whole
        if not remainder.is_compressible:
            return _basis_of(basis, space)
        rates, vectors = space.diagonalised()
        kept = vectors[:, :1] if self._given is None else space.coordinates(self._given.dual_modes)
        sizes = Errors(*np.maximum(sizes, snapshots.norms(whole, remainder.until)))
        seen = max(snapshots.norms(remainder.missed, remainder.until).over(sizes))
        cut = min(self._cut, _LEAST_GAIN * seen)
        # The layer at T need not be right itself, but what comes out of it must.
        left, layer = snapshots.times[-1] - snapshots.times, snapshots.times[-1] - remainder.until
        weights = np.clip(left / layer, _LEAST_IN_LAYER, 1)[:, None] if layer > 0 else 1.0
        factors = weights * snapshots.shares / snapshots.scales(sizes, remainder.rates[0])
        # The sweep is best in the energy norm, so the directions are ranked in that.
        energy = (vectors * np.sqrt(1 + rates * snapshots.times[-1] / SHIFT)) @ vectors.T

        def with_more(ranked: Array, count: int) -> Array:
            return np.linalg.qr(ranked[:, : kept.shape[1] + count])[0]

        def fewest() -> Array:
            held = np.linalg.qr(energy @ kept, mode="complete")[0][:, kept.shape[1] :]
            rows = (whole * factors[:, :, None, None]).reshape(-1, len(space)) @ energy @ held
            axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1]
            ranked = np.c_[kept, np.linalg.solve(energy, held @ axes)]

            def suffices(count: int) -> bool:
                gaps = remainder.solved_in(*space.ritz_pairs(with_more(ranked, count))) - whole
                return max(snapshots.norms(gaps, remainder.until).over(sizes)) <= cut

            counts = range(min(axes.shape[1], _MOST_ADDED))
            return with_more(ranked, bisect_left(counts, True, key=suffices))

        remainder.solved_in(rates, vectors)  # all its collective work, before rank 0 goes alone
        return _basis_of(basis, space, on_root(basis.comm, fewest))

    def raised(self, basis: BasisData) -> BasisData | None:
        """The same modes in elements of one degree more, if that is up to the solve and fits."""
        if self._given is not None or basis.V.ufl_element().degree >= DEGREES[1]:
            return None
        if (higher := in_higher_degree(basis)) is not None:
            self._errors, self._cut = [], _CUT * self.goal
        return higher


def bare_basis(data: MeshData, make_operator: Callable[[], Operator]) -> BasisData:
    """A basis that costs no solve: the one function that is constant inside. Collective."""
    operator, matrices = assembled(data, make_operator, DEGREES[0])
    space = Subspace.empty(matrices)
    space.add(np.ones((len(matrices.free), 1)), 0.0)
    values, vectors = space.diagonalised()
    factorise = fits_in_memory(matrices.V, 1, True)
    return adapted_basis(data, operator, matrices, values, space.functions(vectors), factorise)


def seeded(source: Discretisation) -> Discretisation:
    """In a few smooth modes: the responses to constant and linear loads. Collective."""
    basis, elements = source.basis, source.elements
    matrices = basis.matrices
    x = basis.V.tabulate_dof_coordinates()[matrices.free]
    x -= total(basis.comm, x.sum(axis=0)) / matrices.mass.size[0]
    extent = np.sqrt(basis.comm.allreduce(np.sum(x**2)) / matrices.mass.size[0]) or 1.0
    space, loads = (
        Subspace.empty(matrices),
        multiply(matrices.mass, np.c_[np.ones(len(x)), x / extent]),
    )
    space.add_responses(elements.solver, elements.shift, loads, 0.0, _SEED_DEPTH)
    return source.in_basis(_basis_of(basis, space))


def _basis_of(like: BasisData, space: Subspace, within: Array | None = None) -> BasisData:
    values, vectors = space.diagonalised(within)
    return like.adapted(like.matrices, values, space.functions(vectors))

"""Chooses the space of each sweep of an adaptive solve: more modes, or all nodes."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np
from dolfinx.io.gmsh import MeshData

from ...backward.discretisation.discretisation import Discretisation
from ...backward.result.compression import compressed_basis, ritz_basis
from ...backward.result.fields import SweepResult
from ...backward.result.solution import SolutionData
from ...backward.schemes.exponential import ExponentialTrapezoid
from ...geometry.nesting import Nesting
from ...space.basis import BasisData, adapted_basis, assembled
from ...space.nested import moved_basis
from ...space.operator import Operator
from ...space.petsc import multiply
from ...space.subspace import Subspace, ritz_pairs
from ...support.errors import TooLargeError
from ...support.parallel import total
from ..enrichment.degree import DEGREES, in_higher_degree
from ..estimators.estimator import Estimator
from ..estimators.modes import Truncation
from .cost import modal_seconds, nodal_seconds, nodal_steps

ROUNDS = 12
"""Smooth data need one or two, and a moving source or strong advection about four."""

# The modes may have the first error with no `tol`, and else this share of `tol`.
_GOAL, _SHARE = 3e-4, 0.45
_CUT = 0.08  # Compression may leave this share of the goal, after the driver's growth.
_CLOSE_CUT = 0.25  # It leaves this where each sample has its own matrix, whose cost is cubic.
_GAIN = 30.0  # A round lowers the error by this factor at best.
_SLOW_GAIN = 3.0  # After a round that gained less, the next keeps more of its functions.
# Modes that stall at this many times the goal still leave room for the other errors.
_TOLERABLE = 1.4
_NEAR = 10.0  # Within this many times the goal, the rounds end sooner than a new search in nodes.
_STALLED = 0.5  # An error above this share of that two rounds before has stalled.
_MOST_ADDED = 200  # With more added modes, the reduced rule costs more than the rest of the solve.
_FIRST_STEPS = ExponentialTrapezoid.default_steps  # A search in nodes starts with these.
_SEED_DEPTH = 2


class Adapter:
    """The rounds of one solve. Its methods are collective.

    Args:
        given: The modes that stay. With none, the solve owns the elements too.
        may_switch: Whether the solve may go on in all nodes.
        has_open_steps: Whether it may then take more steps.

    Attributes:
        mesh_error: What is expected of a mesh that is yet to be refined, or else 0.
    """

    def __init__(
        self, given: BasisData | None, tol: float | None, may_switch: bool, has_open_steps: bool
    ) -> None:
        self.given, self._goal = given, _GOAL if tol is None else _SHARE * tol
        self.may_switch, self.mesh_error = may_switch, 0.0
        self._has_tol, self._has_open_steps = tol is not None, has_open_steps
        self._errors: list[float] = []
        self._spent = 0.0

    @property
    def goal(self) -> float:
        """The error that the modes may have. On a mesh that will not stay, it is larger."""
        return max(self._goal, _SHARE * self.mesh_error)

    def next_space(
        self, solution: SolutionData, truncation: Truncation
    ) -> Discretisation | Literal["nodes"] | None:
        """The problem in better modes, or "nodes"; or None, if these modes suffice or must do."""
        error, earlier = max(solution.known["modes"]), self._errors
        if error <= self.goal:  # Should finer settings show more, the rounds start anew.
            self._errors, self._spent = [], 0.0
            return None
        added = len(solution.basis) - len(self.given or ())
        # A rise after a round that dropped functions is the compression's fault, and is no stall.
        is_stalled = _has_slowed(earlier) and error > _STALLED * earlier[-2]
        is_spent = len(earlier) == ROUNDS or added > _MOST_ADDED
        if is_stalled or is_spent or not (math.isfinite(error) and truncation.is_enriched):
            return "nodes" if self.may_switch and not error < _TOLERABLE * self.goal else None
        earlier.append(error)
        each, rest = modal_seconds(solution, truncation.richer, self._has_tol)
        # The past rounds count too. Otherwise slow progress could always promise to end soon.
        self._spent += each
        in_modes = self._spent + self._rounds() * each + rest
        # Nodes that are cheap on a coarse mesh may be very costly on the last one.
        is_far = self.may_switch and not self.mesh_error and error > _NEAR * self.goal
        if is_far and self._nodal_seconds(solution, truncation.richer) < in_modes:
            return "nodes"
        return self._compressed(solution, truncation)

    def _compressed(self, solution: SolutionData, truncation: Truncation) -> Discretisation:
        """The problem in the few modes that hold the richer sweep."""
        cut = _CLOSE_CUT if solution.require_source("").problem.has_random_matrices else _CUT
        kept, precision = self.given, cut * self.goal / truncation.amplification
        if _has_slowed(self._errors):
            # At a singularity or with strong advection, functions that add little to the solution
            # still matter to its equation. Dropping them would stall the rounds.
            kept, precision = solution.basis, precision / _SLOW_GAIN**2
        basis, richer = compressed_basis(truncation.best, kept, precision), truncation.richer
        source = richer.source.in_basis(basis, richer.trajectory)
        if truncation.best is richer and richer.rule is not None:  # Its modes span the new ones.
            source.inherited_rule = richer.rule.in_modes(source.coefficients(richer.modes))
        return source

    def raised(self, solution: SolutionData) -> Discretisation | None:
        """The same space in elements of one degree more, if that is up to the solve and fits.

        A degree that the user chose stays, and so does a given basis whose modes suffice.
        """
        basis, is_nodal = solution.basis, solution.settings.space == "nodes"
        is_open = self.given is None or (self.given.has_default_degree and basis is not self.given)
        if is_open and basis.V.ufl_element().degree < DEGREES[1]:
            with suppress(TooLargeError):
                higher = in_higher_degree(basis.leading(1) if is_nodal else basis, is_nodal)
                self.given, self._errors = None, []
                return solution.require_source("").in_basis(higher)
        return None

    def on_mesh(self, estimator: Estimator, nesting: Nesting, degree: int) -> Discretisation:
        """The same space in finer elements. Any given modes are no eigenfunctions there.

        The modes that hold the solution start the next round, with the responses to its residual.
        """
        solution, self.given, self._errors = estimator.solution, None, []
        source = solution.require_source("")
        if solution.settings.space == "nodes":
            return source.on_mesh(nesting, moved_basis(nesting, solution.basis.leading(1), degree))
        truncation = estimator.truncation
        few = compressed_basis(solution.result, None, _CUT * self.goal / truncation.amplification)
        result = solution.result.projected(source.in_basis(few)).moved(nesting, degree)
        basis = truncation.enriched(result, truncation.effort._replace(share=0.0)).basis
        return result.source.in_basis(basis, result.trajectory)

    def closer(
        self, solution: SolutionData, truncation: Truncation, goal: float
    ) -> Discretisation | None:
        """The problem in better modes, if their error is over this lower goal, which then stays."""
        self._goal = min(self._goal, goal)
        better = self.next_space(solution, truncation)
        return None if better == "nodes" else better

    def _rounds(self) -> int:
        """How many more it takes to reach the goal, at the pace of the last."""
        *earlier, error = self._errors
        gain = np.clip(earlier[-1] / error, 2, _GAIN) if earlier else _GAIN
        return math.ceil(math.log(error / self.goal, gain))

    def _nodal_seconds(self, solution: SolutionData, richer: SweepResult) -> float:
        steps, needed = solution.settings.steps, nodal_steps(richer, self.goal)
        if needed > steps and not self._has_open_steps:
            return math.inf
        return nodal_seconds(
            solution, max(steps, needed, self._has_open_steps * _FIRST_STEPS), self._has_tol
        )


def _has_slowed(errors: list[float]) -> bool:
    return len(errors) > 1 and _SLOW_GAIN * errors[-1] > errors[-2]


def bare_basis(data: MeshData, make_operator: Callable[[], Operator]) -> BasisData:
    """A basis that costs no solve: the one function that is constant inside. Collective."""
    operator, matrices = assembled(data, make_operator, DEGREES[0])
    values, vectors = ritz_pairs(matrices, np.ones((len(matrices.free), 1)))
    return adapted_basis(data, operator, matrices, values, vectors, True)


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
    return source.in_basis(ritz_basis(basis, space))

"""The error of the mesh, by a hierarchical estimator.

The same equation is solved in elements of one degree more. With q_p for the solution in degree p,

    ‖q - q_p‖ ≈ 1.15 ‖q_(p+1) - q_p‖,

and likewise for r. Both sweeps take the same steps and samples, whose errors cancel.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...backward.discretisation.discretisation import Discretisation
from ...backward.quadrature.kernel import evaluate
from ...backward.result.fields import SweepResult
from ...backward.result.norms import Errors, thinned
from ...backward.sweep.settings import Settings
from ...space.operator import owned_sums
from ...space.petsc import multiply
from ...space.resolvent import mass_solve, smoother
from ...space.transfer import prolongation
from ...stochastic.trajectory import Trajectory
from ...support.arrays import Array, flatten_rows
from ...support.errors import FAILURES
from ...support.parallel import collective
from ..enrichment.degree import in_higher_degree
from ..enrichment.responses import Effort, Responses, enriched_basis
from .comparison import FEWEST_STEPS, Comparison
from .modes import Truncation

# The error is taken as this many times what one degree more changes. At fronts, pulses and layers,
# that change was 0.8 to 1.3 of the true error.
_BEYOND = 1.15
# This small Krylov space suffices, since functions as fine as the cells decay at like rates.
_DEPTH, _WIDTH = 2, 32
# The slowest of those decays about this many times more slowly than a basis function.
_SPREAD = 4.0
_TERMINAL_STATES = 7  # The terminal value is read at so many even quantiles of the law.


def nodal_mesh_error(comparison: Comparison) -> Errors:
    """The distance between two sweeps in all unknowns. Collective."""
    settings = comparison.for_spaces(FEWEST_STEPS)
    return _from_higher_degree(comparison, comparison.own(settings), settings)


def modal_mesh_error(comparison: Comparison, truncation: Truncation) -> Errors:
    """The distance between sweeps in modes of the present degree and of one more. Collective.

    The second sweep has the solution's modes, and the responses to the part of its residual that is
    orthogonal to the present elements. Like those for more modes, they are taken in stages.

    A flow carries that error on into smooth functions that are in neither set, as when it shifts a
    wave's phase. So where adapted modes and a flow leave an error, all unknowns measure it too.
    """
    errors, source = _in_modes(comparison, truncation), comparison.source
    is_carried = source.problem.is_advected and source.basis.is_adapted
    if is_carried and max(errors) > truncation.effort.precision and (nodal := truncation.nodal):
        with suppress(*FAILURES):
            in_nodes = _from_higher_degree(comparison, nodal, truncation.nodal_settings)
            return Errors(*np.maximum(errors, in_nodes).tolist())
    return errors


def _from_higher_degree(comparison: Comparison, own: SweepResult, settings: Settings) -> Errors:
    """The error of a sweep in all unknowns, which has these settings."""
    source = comparison.source
    higher = source.in_basis(in_higher_degree(source.basis.leading(1), factorise=True))
    try:
        return comparison.distance(own, comparison.sweep(higher, settings)).times(_BEYOND)
    finally:
        higher.release()


def _in_modes(comparison: Comparison, truncation: Truncation) -> Errors:
    source, precision = comparison.source, truncation.effort.precision
    higher = source.in_basis(in_higher_degree(source.basis, factorise=False))
    matrices, shift = higher.elements.matrices, higher.elements.shift
    solver, defect = smoother(matrices, shift), _defect(source, higher)
    try:
        diagonals = matrices.stiffness.getDiagonal().array / matrices.mass_diagonal
        rate = higher.basis.comm.allreduce(diagonals.min(initial=np.inf), op=min) / _SPREAD
        responses = Responses(
            lambda loads: solver(defect(loads)),
            lambda loads: mass_solve(matrices, defect(loads)),
            rate,
            rate,
        )
        start = comparison.solution.result.projected(higher)
        for effort in Effort(precision, _DEPTH, _WIDTH).stages():
            basis, left_out = enriched_basis(
                start, truncation.snapshots, truncation.scales, comparison.until, effort, responses
            )
            errors = Errors(*[left_out] * 4)
            if basis is not higher.basis:
                richer = higher.in_basis(basis, start.trajectory)
                finer = comparison.sweep(richer, truncation.tightened(truncation.settings))
                coarser = truncation.reference.projected(richer)
                errors = comparison.distance(coarser, finer).times(_BEYOND)
            if effort.settles(max(errors), left_out):
                break
        return errors
    finally:
        solver.destroy()
        higher.release()


def terminal_gap(source: Discretisation, trajectory: Trajectory) -> float:
    """The root mean square of what no function of the mesh holds of q_T. Collective.

    It is large if q_T jumps in x, or does not fit the boundary values.
    """
    problem, elements, matrices = source.problem, source.elements, source.basis.matrices
    points, law = elements.points[0], trajectory.law
    count = 1 if not problem.is_random(problem.terminal) else _TERMINAL_STATES
    states = thinned(law.points(len(law.times) - 1), count, 0)[0]
    with collective(source.basis.comm):
        call = elements.problem.terminal_call(states)
        values = flatten_rows(evaluate(elements.small_rule(points), call))
        call.integrand.require_finite(values, problem.T)
        if elements.boundary is not None and elements.liftings is not None:
            factors = elements.boundary(problem.T, states).factors
            values = values - points.values(
                elements.liftings @ factors.reshape(values.shape[1], -1).T
            )
    held = matrices.extend(mass_solve(matrices, points.loads(values)[matrices.free]))
    squares = points.weights @ (values - points.values(held)) ** 2
    return float(np.sqrt(source.basis.comm.allreduce(squares.sum()) / len(states)))


def _defect(lower: Discretisation, higher: Discretisation) -> Callable[[Array], Array]:
    """The map d ↦ d - M P M₀⁻¹ Pᵀ d of loads, whose results vanish on the lower elements.

    P takes those elements to the higher ones, and M₀ and M are their mass matrices.
    """
    coarse, fine = lower.basis.matrices, higher.basis.matrices
    P = prolongation(coarse.V, fine.V)[fine.free]

    def defect(loads: Array) -> Array:
        restricted = owned_sums(coarse.V, P.T @ loads)[coarse.free]
        return loads - multiply(fine.mass, P @ coarse.extend(mass_solve(coarse, restricted)))

    return defect

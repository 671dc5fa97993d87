"""The causes of error in x: too few modes, and too coarse elements.

Both are urgent, since the other errors change with the space.
"""

import math
from dataclasses import replace

import numpy as np

from ...backward.discretisation.discretisation import Discretisation
from ...backward.result.norms import Errors
from ...backward.result.solution import SolutionData
from ..estimators.comparison import FEWEST_STEPS
from ..estimators.estimator import Estimator
from ..estimators.mesh import modal_mesh_error, nodal_mesh_error
from ..refinement.adaptation import Adapter
from ..refinement.budget import NO_ROOM, SAFETY
from .attempt import Attempt, Plan
from .base import SolveCause

# With a larger share of `tol`, the mesh leaves the other causes too little room.
_MESH_SHARE = 0.55
_MESH_GOAL = 0.35  # Refinement aims at this share, as the next estimate may be half as large again.
_MODES_SHARE = 0.7  # Of the room that such a mesh leaves, the modes may take half as a square.
# An adaptive regression only adds terms. Where those are below this many times the aim, the modes
# would have to miss a twentieth of them to matter.
_NESTED = 10
_MORE_TIMES = 2  # Up to this many times the steps show no parts of q that a comparison has missed.


class ModesCause(SolveCause):
    """The modes do not span the finite-element solution. More modes or all nodes mend that.

    The error of n modes is ‖q_(n+k) - q_n‖, for k more modes from the residual. What the shapes of
    the boundary values miss is added as a square. See `estimators/modes.py`.
    """

    name, is_urgent, needs_precision = "modes", True, True

    def measure(self, estimator: Estimator) -> Errors:
        solution = estimator.solution
        if solution.settings.space == "nodes":  # All that it loses to modes is in its compression.
            errors = Errors(*[solution.precision] * 4)
            if solution.lost_at_points is not None:
                errors = errors._replace(initial_q=solution.lost_at_points)
        else:
            errors = estimator.truncation.modes_error
        return Errors(*np.hypot(errors, solution.missed_boundary).tolist())

    def is_due(self, attempt: Attempt) -> bool:
        return True

    def persists(self, earlier: Attempt, solution: SolutionData) -> bool:
        """Not if a better regression or many more times may show parts that were not seen."""
        before, now = earlier.solution.settings, solution.settings
        allowed = earlier.request.aim * (_NESTED if before.regression.is_adaptive else 1)
        was_fitted = max(earlier.errors.total({"regression"})) < allowed
        had_many = before.steps >= _MORE_TIMES * FEWEST_STEPS
        was_seen = had_many or now.steps <= _MORE_TIMES * max(before.steps, FEWEST_STEPS)
        is_alike = (was_fitted or before.regression == now.regression) and was_seen
        return earlier.solution.basis is solution.basis and is_alike

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        adapter, estimator = attempt.request.adapter, attempt.estimator
        is_news = self.name in attempt.measured and plan.settings.space == "modes"
        if not (adapter and estimator and is_news):
            return plan
        with attempt.request.watch.stage("modes"):
            better = adapter.next_space(attempt.solution, estimator.truncation)
        if better == "nodes":
            return replace(plan, settings=replace(plan.settings, space="nodes"))
        return replace(plan, source=better or plan.source)

    def _stage(self, attempt: Attempt) -> str:
        return "modes" if attempt.request.adapter else "estimate"


class MeshCause(SolveCause):
    """The finite elements do not hold the solution. A higher degree or smaller cells mend that.

    The error of the degree p is 1.15 ‖q_(p+1) - q_p‖; see `estimators/mesh.py`. That of a source
    which both degrees overlook comes from `estimators/sources.py`.
    """

    name, is_urgent = "mesh", True

    def measure(self, estimator: Estimator) -> Errors:
        solution = estimator.solution
        if solution.settings.space == "nodes":
            errors = nodal_mesh_error(estimator.comparison)
        else:
            errors = modal_mesh_error(estimator.comparison, estimator.truncation)
        if hidden := estimator.scan.hidden_source():
            errors = Errors(*np.maximum(errors, hidden.errors).tolist())
        if solution.has_layer:
            return errors
        # One degree more holds little more of a q_T that jumps, so that gap is measured by itself.
        return errors._replace(q=max(errors.q, estimator.terminal_gap()))

    def estimate(self, attempt: Attempt) -> None:
        """A solve that may refine the mesh also pays for the model of that error."""
        super().estimate(attempt)
        estimator, known = attempt.estimator, attempt.solution.known
        if estimator and attempt.request.mesh_refiner and self.name in attempt.measured:
            with attempt.request.watch.stage("refinement"):
                known[self.name] = estimator.measured(lambda e: e.model.corrected(known[self.name]))

    def is_due(self, attempt: Attempt) -> bool:
        return super().is_due(attempt) and not attempt.is_poor

    def persists(self, earlier: Attempt, solution: SolutionData) -> bool:
        """Not if it was measured in modes that lacked some of the solution."""
        had_modes = max(earlier.errors.total({"modes"})) <= earlier.request.aim
        return had_modes and earlier.solution.basis.V is solution.basis.V

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        """If the mesh stays, modes that were held back for a finer one are refined."""
        better, adapter = self._refined(attempt, plan), attempt.request.adapter
        if (
            better == plan
            and adapter
            and adapter.mesh_error
            and self.name in attempt.solution.known
        ):
            adapter.mesh_error = 0.0
            return ModesCause().refine(attempt, plan)
        return better

    def _refined(self, attempt: Attempt, plan: Plan) -> Plan:
        tol, adapter, errors = attempt.request.tol, attempt.request.adapter, attempt.errors
        if not (tol and adapter) or attempt.error <= SAFETY * tol:
            return plan
        # Unasked, a given basis's elements give way only where the solve would else be refused.
        is_blocked = max(errors.total({"mesh", "modes"})) > NO_ROOM * SAFETY * tol
        mesh, time = (max(errors.total({cause})) for cause in ("mesh", "time"))
        is_open = is_blocked or adapter.given is None or attempt.request.mesh_refiner
        if not (mesh > _MESH_SHARE * tol and is_open):
            return plan
        # Where the steps cannot grow and leave more than this, `tol` is missed in any elements.
        if time > max(tol, mesh) and not attempt.refiner.allows_more_steps(plan.settings):
            return plan
        source = self._in_finer_elements(attempt, adapter, tol)
        if source is None and is_blocked:
            with attempt.request.watch.stage("modes"):
                source = self._in_closer_modes(attempt, adapter, tol)
        return replace(plan, source=source or plan.source)

    @staticmethod
    def _in_finer_elements(attempt: Attempt, adapter: Adapter, tol: float) -> Discretisation | None:
        refiner, estimator, watch = (
            attempt.request.mesh_refiner,
            attempt.estimator,
            attempt.request.watch,
        )
        if not (refiner and estimator):
            with watch.stage("modes"):
                return adapter.raised(attempt.solution)
        with watch.stage("refinement"):
            error = max(attempt.errors.total({"mesh"}))
            return refiner.finer(estimator, adapter, error, _MESH_GOAL * tol)

    @staticmethod
    def _in_closer_modes(attempt: Attempt, adapter: Adapter, tol: float) -> Discretisation | None:
        """Where the degree cannot rise, the modes make do with a share of what the mesh leaves."""
        mesh, estimator = max(attempt.errors.total({"mesh"})), attempt.estimator
        is_modal = attempt.plan.settings.space == "modes"
        if not (estimator and is_modal) or mesh > NO_ROOM * SAFETY * tol:
            return None
        room = math.sqrt((NO_ROOM * SAFETY * tol) ** 2 - mesh**2)
        return adapter.closer(attempt.solution, estimator.truncation, _MODES_SHARE * room)

"""Chooses finer elements for the next round: smaller cells, or a higher degree."""

import math

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...backward.discretisation.discretisation import Discretisation
from ...geometry.nesting import Nesting
from ...geometry.refinement import refined
from ...space.basis import memory_needs
from ...space.materials import owned_cells
from ...space.nested import moved_basis
from ...space.petsc import free_dropped
from ...support.arrays import Array
from ...support.errors import FAILURES, TooLargeError
from ...support.memory import require_memory
from ...support.parallel import Comm, anywhere, extremes
from ...support.reporting import info
from ..enrichment.degree import DEGREES
from ..estimators.estimator import Estimator
from ..estimators.indicators import ErrorModel, Indicators
from .adaptation import Adapter

COARSE = 0.02
"""This error is expected of a mesh before it is measured."""

_NEAR = 1.5  # A mesh that should come within this factor of the goal is likely to be the last.
_BULK = 0.75  # This is Dörfler's θ. Less would split the cells at a corner in separate steps.
_BISECTIONS = 20  # So many find the marking's threshold to a millionth of its logarithm's range.
# The model knows only the present solution, so a round multiplies the work by no more than this.
_MOST_GROWTH = 4.0
# Up to so many entries of the cells' matrices, a round in either space takes about the same time.
_LITTLE_WORK = {"modes": 2e5, "nodes": 2e4}
_DEGREE_GAIN = 20.0  # One degree more seldom lowers the error by a larger factor.
_SMALLEST = 1e-10  # A cell of this share of the coordinates' size has few digits left.
_STALLED, _ROUNDS = 0.7, 3  # An error above this share of that so many rounds before has stalled.
_HALVINGS = 3  # A solution that truly blows up costs a whole search on each of these meshes.
# With the model, the estimate and the last round's elements, a solve took up to this many times the
# memory of a basis with so many modes in one degree more.
_COPIES, _MODES = 4, 100


class MeshRefiner:
    """The rounds of one solve with `refine`. Its methods are collective.

    Attributes:
        limit: Why the last round could not refine, and what would help; or else empty.
    """

    def __init__(self, has_open_degree: bool) -> None:
        self._has_open_degree, self.limit = has_open_degree, ""
        self._errors: list[float] = []
        self._halvings = 0

    def finer(
        self, estimator: Estimator, adapter: Adapter, error: float, goal: float
    ) -> Discretisation | None:
        """The problem in elements that should bring the measured error toward the goal, if any."""
        self._errors.append(error)
        if len(self._errors) > _ROUNDS and not error < _STALLED * self._errors[-1 - _ROUNDS]:
            self.limit = "Further refinement does not help. Use a looser tol"
            return None
        self.limit = "The cells cannot be divided further. Use a looser tol"
        try:
            model = estimator.model
            little = _LITTLE_WORK[estimator.solution.settings.space]
            best = self._improved(model, goal * model.own.error / error, little)
            if best is model.own:
                return None
            expected = min(error * best.error / model.own.error, COARSE)
            adapter.mesh_error = expected if expected > _NEAR * goal else 0.0
            source = adapter.on_mesh(estimator, best.nesting, best.degree)
        except FAILURES as failure:
            self.limit = f"Refinement failed: {str(failure).rstrip('.')}"
            return None
        mesh, self.limit = best.nesting.fine, ""
        info(mesh.comm, f"Going on in {_cells(mesh)} cells of the degree {best.degree}.")
        return source

    def halved(self, source: Discretisation) -> Discretisation | None:
        """For a problem whose sweeps all fail: the same in cells half as wide, if that is cheap.

        On cells wider than a front, q overshoots, and a nonlinear driver may then blow up.
        """
        mesh, degree = source.basis.V.mesh, source.basis.V.ufl_element().degree
        if self._halvings == _HALVINGS or _work(mesh, degree) > _LITTLE_WORK["modes"]:
            return None
        self._halvings += 1
        nesting = refined(mesh, np.ones(len(owned_cells(mesh)), dtype=bool))
        return source.on_mesh(nesting, moved_basis(nesting, source.basis, degree))

    def _improved(self, model: ErrorModel, goal: float, little: float) -> Indicators:
        """The elements after as many steps as the model's error needs to reach the goal."""
        now = model.own
        most = max(_MOST_GROWTH * _work(now.nesting.fine, now.degree), little)
        while now.error > goal and _work(now.nesting.fine, now.degree) < most:
            if (better := self._step(model, now, goal)) is None:
                break
            now = better
        return now

    def _step(self, model: ErrorModel, now: Indicators, goal: float) -> Indicators | None:
        """Divide the cells that hold most of the error, or raise the degree.

        It takes the one with the steeper slope of the error over the work, in logarithms.
        """
        mesh, degree, steps = now.nesting.fine, now.degree, list[Indicators]()

        def rate(error: float, work: float) -> float:
            return math.log(now.error / max(error, goal)) / math.log(work / _work(mesh, degree))

        def measured(step: Indicators) -> float:
            return rate(step.error, _work(step.nesting.fine, step.degree))

        if nesting := self._divided(now.nesting, now.squares, degree):
            steps.append(model.indicators(nesting, degree))
        if self._has_open_degree and degree < DEGREES[1]:
            at_best = rate(now.error / _DEGREE_GAIN, _work(mesh, degree + 1))
            if all(measured(step) < at_best for step in steps) and self._fits(mesh, degree + 1):
                steps.append(model.indicators(now.nesting, degree + 1))
        free_dropped(mesh.comm)
        return max(steps, key=measured, default=None)

    def _divided(self, nesting: Nesting, squares: Array, degree: int) -> Nesting | None:
        """With the marked cells divided, unless those are tiny or the result would not fit."""
        mesh = nesting.fine
        size = abs(np.array(extremes(mesh.comm, mesh.geometry.x))).max()
        is_marked = doerfler_marks(mesh.comm, squares, _BULK)
        is_marked &= mesh.h(mesh.topology.dim, owned_cells(mesh)) > _SMALLEST * size
        if not anywhere(mesh.comm, is_marked.any()):
            return None
        finer = refined(mesh, is_marked)
        return nesting.then(finer) if self._fits(finer.fine, degree) else None

    def _fits(self, mesh: Mesh, degree: int) -> bool:
        """Whether a solve in these elements would, with its estimate in one degree more."""
        V = fem.functionspace(mesh, ("Lagrange", degree + 1))
        try:
            require_memory(mesh.comm, {"": _COPIES * sum(memory_needs(V, _MODES, 0).values())})
        except TooLargeError:
            self.limit = "Finer elements would not fit in memory. Use more nodes, or a looser tol"
            return False
        return True


def doerfler_marks(comm: Comm, squares: Array, share: float) -> Array:
    """The fewest cells of all ranks that hold this share of the squares' sum. Collective."""
    high = comm.allreduce(squares.max(initial=0.0), op=max)
    wanted = share * comm.allreduce(squares.sum())
    # The cells below this threshold together hold less than the rest of the sum.
    low = (1 - share) * high / comm.allreduce(len(squares))
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        holds = comm.allreduce(squares[squares >= middle].sum()) >= wanted
        low, high = (middle, high) if holds else (low, middle)
    return (squares >= low) & (squares > 0)


def _work(mesh: Mesh, degree: int) -> float:
    """The entries of the cells' matrices in one degree more, which the estimate assembles."""
    nodes = basix.ufl.element("Lagrange", mesh.basix_cell(), degree + 1).dim
    return float(_cells(mesh) * nodes**2)


def _cells(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)

"""A problem joined to a basis: what each of its sweeps starts from."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..backward.problem import ProblemData
from ..backward.projection import TerminalProjection
from ..backward.run import Run
from ..backward.settings import Settings
from ..space.basis import BasisData
from ..space.materials import as_expressions
from ..space.petsc import LinearSolver
from ..space.resolvent import lift, shifted_solver, stiffness_solver
from ..space.rule import Tables
from ..space.tabulation import MeshQuadrature, both_rules, tabulate
from ..stochastic.protocols import Process
from ..stochastic.trajectory import Trajectory
from ..support.arrays import Array
from ..support.reporting import Stopwatch

SHIFT = 16.0
"""Over T: the fastest rate that matters where `tol` holds, up to 15T/16."""


class Elements:
    """What a problem needs of a finite-element space, whatever the modes; made when needed."""

    def __init__(self, problem: ProblemData, basis: BasisData) -> None:
        self._problem, self._basis, self.shift = problem, basis, SHIFT / problem.T

    @cached_property
    def lifting(self) -> Array | None:
        """The part of q that carries its boundary values, (dofs, components)."""
        basis, boundary = self._basis, self._problem.boundary
        if boundary is None:
            return None
        solver = stiffness_solver(basis.matrices, basis.eigenvalues[0] == 0, basis.factorise)
        try:
            return lift(basis.operator, basis.matrices, solver, boundary.at_points)
        finally:
            solver.destroy()

    @cached_property
    def points(self) -> tuple[MeshQuadrature, MeshQuadrature]:
        """The full rule's points and the cells' centres."""
        return both_rules(self._basis.V)

    @cached_property
    def solver(self) -> LinearSolver:
        """Inverts the operator plus `shift`."""
        return shifted_solver(self._basis.matrices, self.shift, self._basis.factorise)

    def release(self) -> None:
        """Free the factor and the points."""
        self.__dict__.pop("points", None)
        if solver := self.__dict__.pop("solver", None):
            solver.destroy()


class Discretisation:
    """Computes its parts when they are first needed. All of them are collective."""

    def __init__(self, problem: ProblemData, basis: BasisData) -> None:
        self.problem, self.basis, self.elements = problem, basis, Elements(problem, basis)
        self._coefficients = as_expressions(basis.V.mesh, problem.coefficients)
        self._first = basis
        self.guide: Trajectory | None = None

    def in_basis(self, basis: BasisData, found: Trajectory | None = None) -> "Discretisation":
        """The same in a basis that holds any modes of which the state is made.

        What was `found` in the present basis guides the sweeps in the other.
        """
        other = copy(self)
        other.basis, other.guide = basis, None
        other.forget_tables()
        if basis.V is not self.basis.V:
            other.elements = Elements(self.problem, basis)
            return other
        if found is not None:
            other.guide = found.in_modes(self.basis.overlap(basis))
        if "y" in self.problem.state.names:
            other.problem = replace(self.problem, embedding=self._first.overlap(basis))
        return other

    @cached_property
    def tables(self) -> Tables:
        """The quadrature rules."""
        gradients, elements = self.problem.needs_gradients, self.elements
        return tabulate(
            self.basis, self._coefficients, gradients, elements.lifting, elements.points
        )

    def run(
        self,
        settings: Settings,
        watch: Stopwatch,
        limit: float = np.inf,
        known: Process | None = None,
    ) -> Run:
        """A sweep that is yet to be made."""
        return Run(
            self.problem, self.tables, settings, watch, limit, known, self._projection, self.guide
        )

    def forget_tables(self) -> None:
        """Free the tables, which are several times the size of the basis."""
        for name in ("tables", "_projection"):
            self.__dict__.pop(name, None)

    def release(self) -> None:
        """Free all that can be made again."""
        self.forget_tables()
        self.elements.release()

    @cached_property
    def _projection(self) -> TerminalProjection:
        return TerminalProjection(self.tables)

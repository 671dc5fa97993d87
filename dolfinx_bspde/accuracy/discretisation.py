"""A problem joined to an eigenbasis: what each of its sweeps starts from."""

from functools import cached_property

from ..backward.problem import ProblemData
from ..space.basis import BasisData
from ..space.materials import as_expressions
from ..space.resolvent import lift
from ..space.rule import Tables
from ..space.tabulation import MeshQuadrature, tabulate
from ..support.arrays import Array


class Discretisation:
    """Computes its parts when they are first needed. All of them are collective."""

    def __init__(self, problem: ProblemData, basis: BasisData) -> None:
        self.problem, self.basis = problem, basis
        self._coefficients = as_expressions(basis.V.mesh, problem.coefficients)

    @cached_property
    def lifting(self) -> Array | None:
        """The part of q that carries its boundary values, (dofs, components)."""
        basis, problem = self.basis, self.problem
        if problem.boundary is None:
            return None
        return lift(basis.operator, basis.matrices, basis.solver, problem.boundary.at_points)

    @cached_property
    def tables(self) -> Tables:
        """The quadrature rules."""
        problem = self.problem
        return tabulate(self.basis, self._coefficients, problem.needs_gradients, self.lifting)

    @cached_property
    def points(self) -> MeshQuadrature:
        """The full rule's points, with their link to the finite-element space."""
        return MeshQuadrature(self.basis.V)

    def release(self) -> None:
        """Free the tables, which are several times the size of the basis."""
        self.__dict__.pop("tables", None)

"""A problem joined to a basis: what each of its sweeps starts from."""

from collections import deque
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ...geometry.nesting import Nesting
from ...space.basis import BasisData
from ...space.materials import as_expressions
from ...space.nested import moved_columns, moved_expression
from ...space.rule import Rule, Tables
from ...space.span import Span
from ...space.transfer import prolonged
from ...stochastic.protocols import FieldState, Process
from ...stochastic.trajectory import Trajectory
from ...support.arrays import Array
from ...support.parallel import concatenate, total
from ...support.reporting import Stopwatch
from ..equation.problem import ProblemData
from ..quadrature.reduced_rules import LeastSquares
from ..quadrature.terminal import TerminalProjection
from ..spaces.modal import ModalSpace
from ..spaces.nodal import NodalSpace
from ..spaces.protocol import SweepSpace
from ..spaces.stiffness import Assembled, Fixed, Scaled, Stiffness, typical_rates
from ..sweep.run import Run
from ..sweep.settings import Settings
from .elements import Elements

_KEPT_PROCESSES = 2  # They are a sweep's own, and that of the estimate's other steps.


class Discretisation:
    """Computes its parts when they are first needed. All of them are collective.

    Attributes:
        guide: A solution in these modes on which reduced rules are trained, if there is one.
        inherited_rule: The reduced rule of that solution, if it holds in these modes.
        nesting: That of the mesh in the one that the solve was given.
    """

    def __init__(self, problem: ProblemData, basis: BasisData) -> None:
        self.basis = basis
        named, state_modes = problem.coefficients, None
        if isinstance(problem.state, FieldState):
            named, state_modes = {**named, **problem.state.fields}, basis.modes
        coefficients = as_expressions(basis.V.mesh, named)
        self.elements = Elements(problem, basis, coefficients, state_modes)
        self.guide: Trajectory | None = None
        self.inherited_rule: Rule | None = None
        self.nesting = Nesting.identity(basis.V.mesh)
        self._processes: deque[Process] = deque(maxlen=_KEPT_PROCESSES)

    def in_basis(self, basis: BasisData, found: Trajectory | None = None) -> "Discretisation":
        """The same in a basis that holds any modes of which the state is made.

        What was `found` in the present basis guides the sweeps in the other.
        """
        other, elements = self._with_basis(basis), self.elements
        if basis.V is not self.basis.V:
            if (modes := elements.state_modes) is not None:
                modes = prolonged(self.basis.V, basis.V, modes)
            other.elements = Elements(elements.problem, basis, elements.coefficients, modes)
        elif found is not None:
            other.guide = found.in_modes(other.coefficients(self.span.columns))
        return other

    def on_mesh(self, nesting: Nesting, basis: BasisData) -> "Discretisation":
        """As `in_basis`, for a basis on a mesh that is nested in the present one."""
        other, elements = self._with_basis(basis), self.elements
        if (modes := elements.state_modes) is not None:
            modes = moved_columns(nesting, self.basis.V, basis.V, modes)
        named = {name: moved_expression(nesting, c) for name, c in elements.coefficients.items()}
        other.elements = Elements(elements.problem, basis, named, modes)
        other.nesting = self.nesting.then(nesting)
        return other

    def _with_basis(self, basis: BasisData) -> "Discretisation":
        other = copy(self)
        other.basis, other.guide = basis, None
        other.forget_tables()
        for name in ("span", "problem"):
            other.__dict__.pop(name, None)
        return other

    @cached_property
    def span(self) -> Span:
        """The modes with the boundary modes."""
        return Span.of(self.basis, self.elements.liftings, self.elements.points[0])

    def coefficients(self, functions: Array) -> Array:
        """The coefficients (count, n + p) of the L² projections of functions onto the span."""
        basis, boundary_modes = self.basis, self.span.columns[:, len(self.basis) :]
        inner = total(basis.comm, functions[: len(basis.loads)].T @ basis.loads)
        return np.c_[inner, self.elements.products(functions, boundary_modes)]

    @cached_property
    def problem(self) -> ProblemData:
        """The problem, whose callables find any field of the state in this span."""
        problem, modes = self.elements.problem, self.elements.state_modes
        if modes is None:
            return problem
        return replace(problem, embedding=self.coefficients(modes))

    @cached_property
    def system(self) -> ModalSpace:
        """The problem in the modes."""
        problem, elements, n = self.problem, self.elements, len(self.basis)
        parts = self.span.columns, elements.rule_data, problem.needs_gradients
        # Eigenmodes get the reduced rule with positive weights, whose fit reads all of the table.
        points, centres = elements.points[0], elements.points[1].rule(*parts)
        full = points.sparing_rule(*parts) if self.basis.is_adapted else points.rule(*parts)
        stiffness, rates = self._stiffness(full, centres), self.basis.eigenvalues
        if problem.diffusion is not None:
            rates = self.basis.comm.bcast(typical_rates(stiffness, elements.pilot))
        tables = Tables(
            self._with_boundary_modes(rates), full, centres, self.basis.V.mesh.topology.dim
        )
        is_shared = "y" not in problem.terminal.names
        terminal = elements.terminal_projection if is_shared else TerminalProjection()
        liftings = np.linalg.inv(self.span.split)[n:]
        return ModalSpace(problem, tables, stiffness, terminal, elements.boundary, liftings)

    @cached_property
    def nodal_space(self) -> NodalSpace:
        """The problem in all unknowns of the basis's elements."""
        elements, V = self.elements, self.basis.V
        problem, tables = elements.problem, elements.nodal
        if elements.state_modes is not None:
            problem = replace(problem, embedding=self.at_nodes(elements.state_modes).T)
        return NodalSpace(problem, tables, elements.boundary, V.mesh.comm, V.mesh.topology.dim)

    def at_nodes(self, columns: Array) -> Array:
        """Functions of the basis's elements, whole on each rank and in the nodal space's order."""
        comm, count = self.basis.comm, self.basis.V.dofmap.index_map.size_local
        order = np.argsort(concatenate(comm, self.elements.nodal.local[:count]))
        return concatenate(comm, columns[:count])[order]

    def typical_rates(self) -> Array:
        """The Rayleigh quotients of the span under `elements.operator`, with no tables."""
        basis, rates = self.basis, self.basis.eigenvalues
        if self.problem.diffusion is not None:
            squares = basis.modes[basis.matrices.free] * self.elements.matrices.action(basis.modes)
            rates = total(basis.comm, squares.sum(axis=0)).clip(0)
        return self._with_boundary_modes(rates)

    def space(self, settings: Settings) -> SweepSpace:
        """The space in which a sweep with these settings is made."""
        return self.nodal_space if settings.space == "nodes" else self.system

    @property
    def tables(self) -> Tables:
        """The quadrature rules of the modes."""
        return self.system.tables

    def run(self, settings: Settings, watch: Stopwatch, limit: float = np.inf) -> Run:
        """A sweep that is yet to be made."""
        space, is_fitted = self.space(settings), self.basis.is_adapted and settings.space == "modes"
        builder = LeastSquares(space.tables) if is_fitted else None
        return Run(space, settings, watch, limit, self._processes, self.guide, builder)

    def forget_tables(self) -> None:
        """Free the tables, which are several times the size of the basis."""
        self.inherited_rule = None
        for name in ("system", "nodal_space"):
            self.__dict__.pop(name, None)

    def release(self) -> None:
        """Free all that can be made again."""
        self.forget_tables()
        self.elements.release()
        self._processes.clear()

    def _with_boundary_modes(self, rates: Array) -> Array:
        """A boundary mode is as fine as the finest of the others."""
        return np.pad(rates, (0, len(self.span.split) - len(rates)), mode="edge")

    def _stiffness(self, full: Rule, centres: Rule) -> Stiffness:
        problem, basis, operator = self.problem, self.basis, self.basis.operator
        matrix = self.span.split[:, : len(basis)] * basis.eigenvalues
        if (diffusion := problem.diffusion) is None:
            return Fixed(matrix)
        kappa, potential = operator.diffusion, operator.potential
        gradients = self.elements.points[0].gradient_tables(self.span.columns)
        if operator.robin or not isinstance(potential, fem.Constant):
            loads = self.elements.undiffused.action(self.span.columns)
            rest = basis.comm.allreduce(loads.T @ basis.modes[basis.matrices.free])
            return Assembled(problem, full, centres, gradients, rest)
        rest = float(potential.value) * np.eye(*matrix.shape)
        is_uniform = diffusion.width == 1 and not problem.varies_in_space(diffusion)
        if is_uniform and isinstance(kappa, fem.Constant) and not kappa.ufl_shape:
            unit = Fixed((matrix - rest) / float(kappa.value))
            return Scaled(problem, centres, unit, float(potential.value))
        return Assembled(problem, full, centres, gradients, rest)

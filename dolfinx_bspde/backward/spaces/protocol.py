"""What a sweep asks of the functions of x in which it seeks q: modes, or all nodes."""

from collections.abc import Callable
from typing import Any, Protocol

from ...space.propagator import Later, Propagator, Weights
from ...space.rule import Tables
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import Comm
from ..equation.driver import ProjectedDriver
from ..equation.problem import ProblemData
from ..quadrature.kernel import Call
from .boundary import BoundaryValues


class SweepSpace(Protocol):
    """A problem in n free functions and p that carry its boundary values.

    Fields and loads are as for a `Propagator`. Each rank has all coefficients of its own samples.
    All methods but `mass` are collective.

    Attributes:
        comm: The ranks that share the samples.
        tables: The quadrature rules, which turn an integrand into loads.
    """

    problem: ProblemData
    comm: Comm
    tables: Tables
    boundary: BoundaryValues | None
    n: int

    @property
    def propagator_size(self) -> float:
        """About how many numbers a propagator holds for each sample."""

    def propagator(self, level: Level, frozen: Array, weights: Weights, later: Later) -> Propagator:
        """The linear part of the step from a level, with the operator of the states `frozen`."""

    def operator(self, level: Level) -> Callable[[Array], Array]:
        """The map from a field to its load under the operator of the level's own states."""

    def mass(self, field: Array) -> Array:
        """The load of a field, (..., n + p)."""

    def solve(
        self,
        driver: ProjectedDriver,
        level: Level,
        propagator: Any,
        extra: Array,
        beta: Array,
        guess: Array,
        rough: bool,
    ) -> tuple[Array, Array]:
        """α and the load f_n(t, α, β) + `extra`, whose `propagator.field` is α.

        `propagator` is one of this space's own. A `rough` solution is enough for a predictor.
        """

    def shortfall(self, call: Call) -> Array:
        """The field that stands for a call of `Shortfall`. It is 0 on the Dirichlet boundary."""

    def lifting(self, t: float, states: Array) -> Array:
        """A field with the boundary values."""

    def terminal(self, states: Array, normals: Array | None = None) -> Array:
        """The L² projection of q_T, with the boundary values that hold just before T."""

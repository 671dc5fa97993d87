"""A problem in its modes: what all sweeps with those modes share."""

import numpy as np

from ..space.rule import Tables
from ..stochastic.level import Level
from ..support.arrays import Array
from ..support.parallel import collective
from .boundary import BoundaryValues
from .frame import Frame
from .problem import ProblemData
from .projection import TerminalProjection
from .stiffness import Stiffness


class System:
    """All methods are collective.

    Args:
        liftings: The coefficients (p, n + p) of the liftings of the boundary's shapes.

    Attributes:
        n: The number of modes, without the boundary modes.
    """

    def __init__(
        self,
        problem: ProblemData,
        tables: Tables,
        stiffness: Stiffness,
        boundary: BoundaryValues | None,
        liftings: Array,
    ) -> None:
        self.problem, self.tables, self.boundary = problem, tables, boundary
        self.n = len(tables.rates) - len(liftings)
        self._stiffness, self._liftings = stiffness, liftings
        self._project_terminal = TerminalProjection(tables)

    def frame(self, level: Level) -> Frame:
        """The operator and the boundary values at a level's states."""
        lifting = self.lifting(level.t, level.states) if len(self._liftings) else None
        varies = self.problem.diffusion is not None
        return Frame(self._stiffness(level.t, level.states), lifting, varies)

    def lifting(self, t: float, states: Array) -> Array:
        """The coefficients of the part of q that carries its boundary values."""
        if self.boundary is None:
            return np.zeros((len(states), self.problem.components, self.n))
        with collective(self.tables.full.comm):
            return self.boundary(t, states).factors @ self._liftings

    def terminal(self, states: Array, normals: Array | None = None) -> Array:
        """The coefficients of q_T, with the boundary values that hold just before T."""
        alpha = self._project_terminal(self.problem.terminal_call(states, normals))
        alpha[..., self.n :] = self.lifting(self.problem.T, states)[..., self.n :]
        return alpha

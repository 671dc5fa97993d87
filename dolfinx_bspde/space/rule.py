"""Quadrature rules with the tables of a sweep's functions, as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array
from ..support.parallel import Comm, concatenate, total


@dataclass(frozen=True)
class Rule:
    """Q points with their weights, and all that an integrand may need there.

    Attributes:
        weights: (Q,).
        modes: (Q, n), the functions in which q is sought.
        gradients: (gdim, Q, n), their gradients; gdim is 0 if nothing needs them.
        data: Arrays (..., Q) by name: `x`, the problem's coefficients, and under a field's name
            anything that is to be added to it.
        comm: The ranks that each hold a part of the points. COMM_SELF if each holds all.
    """

    weights: Array
    modes: Array
    gradients: Array
    data: dict[str, Array]
    comm: Comm

    def __post_init__(self) -> None:
        for values in self.data.values():  # Users' callables are handed views of these arrays.
            values.flags.writeable = False

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, points: slice | Array) -> "Rule":
        data = {name: values[..., points] for name, values in self.data.items()}
        modes, gradients = self.modes[points], self.gradients[:, points]
        return Rule(self.weights[points], modes, gradients, data, self.comm)

    @property
    def tests(self) -> Array:
        """(Q, n), which take an integrand times the weights to its integrals against the modes."""
        return self.modes

    def in_modes(self, overlap: Array) -> "Rule":
        """The rule for other modes, which are these times `overlap`."""
        return replace(self, modes=self.modes @ overlap, gradients=self.gradients @ overlap)

    @cached_property
    def scatter(self) -> Array:
        """A number in (0, 1) for each point, which looks random but depends on its place alone."""
        return scatter_of(self.data["x"], self.weights, self.comm)

    @cached_property
    def squares(self) -> Array:
        """Σ φ² over the modes, at each point."""
        return np.einsum("pi,pi->p", self.modes, self.modes)

    @property
    def density(self) -> Array:
        """One for drawing points: half even, and half where the modes are large. Collective."""
        return 1 / self.comm.allreduce(self.weights.sum()) + self.squares / self.modes.shape[1]

    def gathered(self) -> "Rule":
        """The points of all ranks in one rule, which each has to itself."""

        def join(values: Array, axis: int) -> Array:
            whole = concatenate(self.comm, np.moveaxis(values, axis, 0))
            return np.ascontiguousarray(np.moveaxis(whole, 0, axis))

        data = {name: join(values, -1) for name, values in self.data.items()}
        return Rule(
            join(self.weights, 0), join(self.modes, 0), join(self.gradients, 1), data, MPI.COMM_SELF
        )


def scatter_of(x: Array, weights: Array, comm: Comm) -> Array:
    """`Rule.scatter` for points (3, Q). Collective."""
    volume = total(comm, np.array([weights.sum()]))
    x = x - (total(comm, x @ weights) / volume)[:, None]
    x /= np.sqrt(total(comm, np.array([np.sum(x**2 @ weights)])) / volume) + 1e-300
    return (1e3 * np.sin(np.array([211.3, 307.7, 401.9]) @ x + 1.0)) % 1.0


@dataclass(frozen=True)
class LeastSquaresRule(Rule):
    """A rule that integrates a fit of the integrand, so that its `tests` are not the modes.

    Attributes:
        screen: The same fit at many more points, which can check this one.
    """

    fitted_tests: Array
    screen: Rule | None

    @classmethod
    def of(cls, points: Rule, tests: Array, screen: Rule | None = None) -> "LeastSquaresRule":
        """The rule of those points with these tests."""
        parts = points.weights, points.modes, points.gradients, points.data, points.comm
        return cls(*parts, tests, screen)

    @property
    def tests(self) -> Array:
        return self.fitted_tests

    def in_modes(self, overlap: Array) -> Rule:
        modes, gradients, tests = (a @ overlap for a in (self.modes, self.gradients, self.tests))
        screen = None if self.screen is None else self.screen.in_modes(overlap)
        return replace(self, modes=modes, gradients=gradients, fitted_tests=tests, screen=screen)


@dataclass(frozen=True)
class SparseRule(Rule):
    """A rule for all finite-element functions, whole on each rank. Its tables are sparse arrays."""

    modes: Any
    gradients: Any

    def __getitem__(self, points: slice | Array) -> "SparseRule":
        data = {name: values[..., points] for name, values in self.data.items()}
        gradients = tuple(table[points] for table in self.gradients)
        return SparseRule(self.weights[points], self.modes[points], gradients, data, self.comm)

    def gathered(self) -> "SparseRule":
        return self


@dataclass(frozen=True)
class Tables:
    """The modes as the sweep sees them.

    Attributes:
        rates: How fast each decays: its eigenvalue, or a typical one if the operator varies.
        full: The mesh's Gauss rule.
        centres: The rule with one point in each cell.
        dim: The mesh's dimension.
    """

    rates: Array
    full: Rule
    centres: Rule
    dim: int

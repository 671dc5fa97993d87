"""The linear part of one time step, which is all that a scheme knows of the operator.

A step of length h goes from the next time's q' and f' to

    q = D q' - F f' - G f,

where D, F and G are functions of z = h A for the operator A.
"""

from enum import Enum, auto
from typing import NamedTuple, Protocol

from ..support.arrays import Array

LAG = 0.5
"""An obstacle's relaxation time in modes, over the step. With more, the steps' error grows."""


class Weights(Enum):
    """The choices of D, F and G, with φ₁(z) = (1 - exp(-z)) / z and φ₂(z) = (1 - φ₁(z)) / z.

    A space that cannot apply exp(-z) uses an L-stable rational function of the same order.
    """

    EULER = auto()
    """D = 1 / (1 + z), F = 0 and G = h D."""

    EXPONENTIAL_EULER = auto()
    """D = exp(-z), F = 0 and G = h φ₁."""

    TRAPEZOID = auto()
    """D = exp(-z), F = h (φ₁ - φ₂) and G = h φ₂."""


class Later(NamedTuple):
    """The conditional expectations of what the next time hands over.

    Attributes:
        q, f: The field q' and the load f'.
        operator_load: If the operator varies, the load A' q' of the next time's operator. What that
            has beyond A q' counts as a part of f'.
    """

    q: Array
    f: Array
    operator_load: Array | None = None


class Propagator(Protocol):
    """One step from a `Later` at m samples, each with its own operator and boundary values.

    All arrays have the shape (m, components, n + p): n free coefficients, and then p that the
    boundary values fix. A field holds coefficients. A load holds integrals against the n free
    functions, and its last p entries mean nothing. No method needs another rank.
    """

    def field(self, load: Array) -> Array:
        """The step's result D q' - F f' - G load, with this time's boundary values."""

    def explicit_part(self, load: Array) -> Array:
        """The field F load, which is 0 on the boundary."""

    def operator_load(self, field: Array) -> Array:
        """The load A field."""

    @property
    def relaxation(self) -> Array:
        """The time τ, (m or 1, 1, 1), with which an obstacle's iteration is taken."""

    def relaxed(self, values: Array, rows: Array) -> Array:
        """The field (1 + W / τ)⁻¹ values, for the samples with these indices.

        W is about F + G, the answer of q to a load that is constant over the step.
        """

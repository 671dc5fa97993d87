"""The equation as users state it."""

from collections.abc import Mapping

from ..backward.problem import FIELDS, Pointwise, ProblemData, checked_coefficients
from ..stochastic.gaussian import Brownian
from ..stochastic.protocols import State
from ..support.callables import NamedCallable, UserFunction
from ..support.validation import instance, integer, positive
from .types import Coefficient


class Problem:
    """The equation dq = (A q + f(t, x, q, r)) dt + r dW with q(T) = q_T, where A = -Δ by default.

    The callables work on NumPy arrays and name what they need, in any order. For M samples and Q
    points, all broadcasts to (M, Q):

    - `t`: a float. `x`: (3, Q).
    - `q`, `r` (driver only): (M, Q), after an axis for components and, in r, one for noises, where
      there are several. `grad_q`, `grad_r`: the same, after an axis for the direction.
    - `w`: (M, 1), or (dim, M, 1) for several noises. `state`: (dim, M, 1).
    - `path` (terminal only, with `WienerChaos`): `path.times` (K,) and `path.w` (K, M, 1).
    - `y` (with `control.ForwardField`): (M, Q).
    - A key of `coefficients`: (Q,), after the axes of its own shape.

    Args:
        T: The final time.
        terminal: q_T.
        driver: f, or None for f = 0.
        state: The process on which the data depend; by default `Brownian()`.
        coefficients: Numbers, `Function`s or UFL expressions that the callables name.
        components: The number of unknown fields. The callables return a list of that length.
        boundary_values: q on the Dirichlet boundary, as a function of `x`. By default it is 0.
    """

    def __init__(
        self,
        T: float,
        terminal: UserFunction,
        driver: UserFunction | None = None,
        *,
        state: State | None = None,
        coefficients: Mapping[str, Coefficient] | None = None,
        components: int = 1,
        boundary_values: UserFunction | None = None,
    ) -> None:
        self.T = positive("T", T)
        self.components = integer("components", components)
        self.state = Brownian() if state is None else state
        instance("state", self.state, State, "a state such as Brownian()")
        self.coefficients = checked_coefficients(coefficients)
        known = ("t", "x", *self.state.names, *self.coefficients)

        def term(role: str, function: UserFunction, *names: str) -> Pointwise:
            return Pointwise(NamedCallable(role, function, names), self.components)

        self._data = ProblemData(
            self.T,
            self.state,
            self.components,
            self.coefficients,
            term("terminal", terminal, *known, *["path"] * (self.state.paths is not None)),
            None if driver is None else term("driver", driver, *known, *FIELDS),
            None if boundary_values is None else term("boundary_values", boundary_values, "x"),
        )

"""The control problem as users state it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..interface.types import Tag
from ..support.callables import UserFunction
from ..support.errors import InputError
from ..support.validation import instance, positive
from .equation import HeatEquation, unwrap_equation
from .objective import Objective


class ControlProblem:
    """Minimise E[ ∫∫ (running_cost + ν u² / 2) dx dt + ∫ terminal_cost dx ] over adapted u.

    The equation's drift may be nonlinear in y but must be affine in u, and its noise must not
    depend on u. The costs are functions of `t`, `x`, `y` and the equation's coefficients.

    Args:
        equation: The forward equation.
        nu: ν, the price of control.
        target: A function of `t`, `x` and the coefficients; by default 0.
        running_cost: By default (y - target)² / 2.
        terminal_cost: By default the same, at T.
        region: The cell tag or group name, or a list of them, where u acts; by default everywhere.
        bounds: (lower, upper) for u at each point. Either may be None.
        derivatives: The derivatives in y of any of "drift", "noise", "running_cost" and
            "terminal_cost". They are checked, and save time over the default central differences.
    """

    def __init__(
        self,
        equation: HeatEquation,
        *,
        nu: float,
        target: UserFunction | None = None,
        running_cost: UserFunction | None = None,
        terminal_cost: UserFunction | None = None,
        region: Tag | Sequence[Tag] | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        derivatives: Mapping[str, UserFunction] | None = None,
    ) -> None:
        self.equation = equation
        self.nu = positive("nu", nu)
        costs = {"running_cost": running_cost, "terminal_cost": terminal_cost}
        self._data = Objective(
            unwrap_equation(equation),
            self.nu,
            target,
            {role: cost for role, cost in costs.items() if cost is not None},
            region,
            _checked_bounds(bounds),
            instance("derivatives", derivatives or {}, Mapping, "a dict"),
        )


def unwrap_problem(problem: ControlProblem) -> Objective:
    """The data of a user's argument `problem`."""
    return instance("problem", problem, ControlProblem, "a ControlProblem")._data  # noqa: SLF001


def _checked_bounds(bounds: tuple[float | None, float | None] | None) -> tuple[float, float]:
    try:
        lower, upper = (None, None) if bounds is None else bounds
        lower, upper = (
            float(-np.inf if lower is None else lower),
            float(np.inf if upper is None else upper),
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"bounds must be (lower, upper), not {bounds!r}.") from error
    if not lower < upper:
        raise InputError(f"bounds must have lower < upper, not {bounds!r}.")
    return lower, upper

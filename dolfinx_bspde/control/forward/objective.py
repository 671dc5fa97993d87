"""A control problem's costs and constraints, and the derivatives that the adjoint needs."""

from collections.abc import Mapping

import numpy as np

from ...backward.equation.terms import Pointwise
from ...backward.quadrature.kernel import Call, Integrand, integrals
from ...space.rule import Rule
from ...support.arrays import Array
from ...support.callables import UserFunction
from ...support.errors import InputError
from .actuation import Actuation
from .equation import HeatData
from .terms import Arguments, Formula, Term, difference_quotient

_SOME_CONTROL = 0.7  # At u = 0 or 1, a wrong derivative may happen to be right.
_DERIVATIVE_GAP = 1e-3  # Central differences are better than this, even across a kink.
_LARGE_CONTROL = 2.0**60  # Beside such a control the rest of the drift is rounding, in any units.
_OTHER_CONTROLS = (-1e-2, 30.0)  # These are a small and a large one, of either sign.
_AFFINE_GAP = 1e-9  # An affine drift is reproduced to this share.
# This share of y's scale is about the cube root of the rounding error, if y is 1,000 times that
# scale.
_NUDGE = 1e-4


class Objective:
    """The checked parts of a control problem. `ControlProblem` wraps it.

    Attributes:
        terms: The drift, the noise and the two costs.
        pulls_to_zero: The name of a default cost with no target beside a cost of the user's.
    """

    def __init__(
        self,
        equation: HeatData,
        nu: float,
        target: UserFunction | None,
        costs: Mapping[str, UserFunction],
        actuation: Actuation,
        derivatives: Mapping[str, UserFunction],
    ) -> None:
        self.equation, self.nu, self.actuation = equation, nu, actuation
        if "u" in equation.noise.names or not ("u" in equation.drift.names or actuation.region):
            raise InputError("For optimal control, the drift must name u and the noise must not.")
        if target is not None and len(costs) == 2:
            raise InputError("target serves the default costs only. Write it into your own.")
        defaults = [role for role in ("running_cost", "terminal_cost") if role not in costs]
        self.pulls_to_zero = defaults[0] if target is None and len(defaults) == 1 else ""

        goal = equation.term("target", (lambda: 0.0) if target is None else target)
        gap = Formula("target", [goal], lambda a, *size: a["y"] - goal(a, *size), names=["y"])
        tracking = Formula("target", [gap], lambda *at: gap(*at) ** 2 / 2)
        self._given = {"drift": equation.drift, "noise": equation.noise}
        self._given |= {role: equation.term(role, cost, "y") for role, cost in costs.items()}
        self.terms: dict[str, Integrand] = {**dict.fromkeys(defaults, tracking), **self._given}
        self._default_slopes = dict.fromkeys(defaults, gap)
        self._supplied: dict[str, Pointwise] = {}
        for role, function in derivatives.items():
            if role not in self._given:
                raise InputError(f"derivatives may name {', '.join(self._given)}, not {role!r}.")
            fields = ("y", "grad_y", "u") if role == "drift" else ("y",)
            label, width = f"derivatives[{role!r}]", self._given[role].width
            self._supplied[role] = equation.term(label, function, *fields, width=width)

    def slopes(self, scale: float) -> dict[str, Integrand]:
        """The terms' derivatives in y, for fields that vary by about `scale` at a point."""
        differences = {
            role: difference_quotient(term, _NUDGE * scale) for role, term in self._given.items()
        }
        return {**self._default_slopes, **differences, **self._supplied}

    def velocity(self, dim: int, scale: float) -> Formula:
        """The drift's derivatives in grad y, for gradients that vary by about `scale`."""
        drift, units = self.equation.drift, _NUDGE * scale * np.eye(dim)[:, :, None, None]

        def slopes(arguments: Arguments, samples: int, points: int) -> Array:
            def at(nudge: Array) -> Array:
                values = drift(
                    {**arguments, "grad_y": arguments["grad_y"] + nudge}, samples, points
                )
                return np.broadcast_to(values, (1, samples, points))

            return np.concatenate([at(unit) - at(-unit) for unit in units]) / (2 * _NUDGE * scale)

        return Formula("drift", [drift], slopes, width=dim)

    def gain(self, dim: int) -> Formula:
        """∂b/∂u, where y has no gradient; `check` makes sure that a gradient does not matter."""
        drift = self.equation.drift

        def slope(arguments: Arguments, samples: int, points: int) -> Array:
            if "grad_y" in drift.names:
                arguments = {**arguments, "grad_y": np.zeros((dim, samples, points))}
            on, off = (
                _at_control(drift, u)(arguments, samples, points) for u in (_LARGE_CONTROL, 0.0)
            )
            return (on - off) / _LARGE_CONTROL

        return Formula(
            "drift", [], slope, names=[name for name in drift.names if name not in ("u", "grad_y")]
        )

    def check(self, rule: Rule, t: float, y: Array, scale: float, acts_in_cells: bool) -> None:
        """The derivatives, and that the drift is affine in u, at fields (m, n + p) of all ranks."""
        for role, supplied in self._supplied.items():
            terms = supplied, difference_quotient(self._given[role], _NUDGE * scale)
            if (
                gap := relative_gap(rule, t, y, *(_at_control(f, _SOME_CONTROL) for f in terms))
            ) > _DERIVATIVE_GAP:
                raise InputError(
                    f"derivatives[{role!r}] differs from finite differences of {role} in y by"
                    f" {gap:.1%} at t = {t:.6g}. Correct it, or leave it out."
                )
        drift, gain = self.equation.drift, self.gain(len(rule.gradients))
        for u in _OTHER_CONTROLS if acts_in_cells else ():
            if (
                not relative_gap(rule, t, y, _along(drift, gain, u), _at_control(drift, u))
                <= _AFFINE_GAP
            ):
                raise InputError(
                    "To optimise, the drift must be affine in u, with a factor that does not"
                    " depend on grad_y."
                )


def _at_control(term: Term, u: float) -> Formula:
    def values(arguments: Arguments, samples: int, points: int) -> Array:
        return term({**arguments, "u": np.broadcast_to(u, (samples, points))}, samples, points)

    return Formula("drift", [term], values)


def _along(drift: Term, gain: Term, u: float) -> Formula:
    return Formula("drift", [drift], lambda *at: _at_control(drift, 0.0)(*at) + u * gain(*at))


def relative_gap(rule: Rule, t: float, y: Array, first: Term, second: Term) -> float:
    """Between two terms, in the L¹ norm over some fields. Collective."""

    def sizes(arguments: Arguments, samples: int, points: int) -> Array:
        a, b = np.broadcast_arrays(
            first(arguments, samples, points), second(arguments, samples, points)
        )
        return np.nan_to_num([abs(a - b).sum(axis=0), np.maximum(abs(a), abs(b)).sum(axis=0)])

    formula = Formula("", [first, second], sizes, width=2)
    gap, size = integrals(rule, Call.of(formula, t, len(y), {"y": y}, {})).sum(axis=0)
    return rule.comm.bcast(float(gap / size) if size > 0 else 0.0)

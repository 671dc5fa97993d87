"""The control that minimises the Hamiltonian: u = -q ∂b/∂u / ν, within its bounds."""

import numpy as np

from ...backward.quadrature.kernel import Call, project, project_shared
from ...support.arrays import Array
from ..forward.actuation import Actuation
from ..forward.feedback import Control
from ..forward.galerkin import Galerkin
from ..forward.objective import Objective, relative_gap
from ..forward.plant import Plant
from ..forward.terms import Arguments, Formula, Term

_SAME = 1e-9
_UNIT = Formula("", [], lambda *_: np.ones((1, 1, 1)))


def gain_of(objective: Objective, model: Galerkin, y: Array) -> Formula:
    """What a unit of u adds to the drift or flux. It names y only if that matters. Collective."""
    if model.plant.facets is not None:
        return _UNIT
    rule, T = model.quadrature.full, model.equation.T
    gain = objective.gain(model.plant.basis.V.mesh.geometry.dim)
    times = (T * np.array([0.13, 0.41, 0.77, 1.0])).tolist()
    typical = float(np.sum(y[0] ** 2) / rule.comm.allreduce(rule.weights.sum())) ** 0.5

    def values(arguments: Arguments, _: int, points: int) -> Array:
        return gain({**arguments, "y": np.full((1, points), typical)}, 1, points)

    frozen = Formula("drift", [], values, names=[name for name in gain.names if name != "y"])
    if "y" in gain.names and all(relative_gap(rule, t, y, gain, frozen) < _SAME for t in times):
        return frozen
    return gain


def minimiser(gain: Term, nu: float, actuation: Actuation, plant: Plant) -> Control:
    """The control as a function of the adjoint, which is yet to be given."""
    if actuation.actuators:
        return Control(None, actuation, amounts=ActuatorGains(gain, nu, actuation, plant))
    return Control(pointwise_minimiser(gain, nu), actuation)


def pointwise_minimiser(gain: Term, nu: float) -> Formula:
    """Before any bounds."""
    return Formula("drift", [gain], lambda a, *size: gain(a, *size) / -nu * a["q"], names=["q"])


class ActuatorGains:
    """The actuators' best amounts, from what each adds to the modes. The full rule gives that."""

    def __init__(self, gain: Term, nu: float, actuation: Actuation, plant: Plant) -> None:
        masks = [actuation.mask] if actuation.region else []

        def fields(arguments: Arguments, samples: int, points: int) -> Array:
            return (
                actuation.shapes(arguments, points)
                * gain(arguments, samples, points)
                * (arguments[masks[0]] if masks else 1.0)
            )

        self._term = Formula(
            "actuators",
            [gain, *actuation.actuators],
            fields,
            names=masks,
            width=len(actuation.actuators),
        )
        self._nu, self._loads = nu, np.empty(0)
        if {"t", "y"} & {*self._term.names}:
            # Each rank asks for its own samples, at its own pace, so it needs all points.
            self._rule = plant.acted_on.gathered()
        else:
            self._loads = project_shared(plant.acted_on, Call(self._term, 0.0, 1, {}, {}))
            self._term.require_finite(self._loads, 0.0)

    def loads(self, t: float, y: Array) -> Array:
        """(m or 1, actuators, n + p)."""
        if len(self._loads):
            return self._loads
        y = y if "y" in self._term.names else np.zeros((1, y.shape[1]))
        return project(self._rule, Call.of(self._term, t, len(y), {"y": y}, {}))

    def __call__(self, t: float, y: Array, q: Array) -> Array:
        return (self.loads(t, y) @ q[:, :, None])[:, :, 0] / -self._nu

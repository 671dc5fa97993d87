"""Watches the one limit on the step: both schemes treat the driver's dependence on r explicitly.

With a slope b in r, fine detail in the state grows from step to step once b² h exceeds 1.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..space.rule import Rule
from ..stochastic.level import Level
from ..support.arrays import Array, row_norms
from ..support.errors import ConvergenceError, LongStepError
from ..support.parallel import collective
from ..support.reporting import warn
from .kernel import Call, project_shared
from .quadrature import Quadrature, probes

_INTERVAL = 16  # steps between two measurements of the slope, which varies slowly
SAFE_STEP = 0.5  # b² h that leaves room for a slope that grows, and for a check with double steps
_MARGIN = 1.25  # on the steps that are asked for, so that they need not be asked for again
_BLOW_UP = 1e3  # no growth but the instability's reaches this factor
_PROBES = 8  # samples, each of which costs a driver call for every noise
_DIFFERENCE = 1e-6  # the relative size of a nudge


def slope_in_r(calls: Sequence[Call], level: Level, rule: Rule, drift: Array) -> float:
    """The largest ‖∂f/∂r + drift‖ at a few samples, along the first mode. Collective."""
    slopes, noises = [0.0], len(drift)
    for call in probes([call for call in calls if "r" in call.integrand.names], level, _PROBES):
        r = call.modal["r"]
        size = (
            _DIFFERENCE * (row_norms(r).max() + level.swing / np.sqrt(level.process.times[-1]))
            or _DIFFERENCE
        )
        nudges = np.zeros((noises, r[0].size // r.shape[-1] // noises, noises, r.shape[-1]))
        nudges[range(noises), :, range(noises), 0] = size / np.sqrt(nudges.shape[1])
        # grad r stays as it is: a diffusion that dominates its term damps it at any step.
        fields = [n.reshape(r[0].shape) @ rule.modes.T for n in (0 * nudges[0], *nudges)]
        with collective(level.comm):
            base, *moved = (
                project_shared(replace(rule, data=rule.data | {"r": field}), call)
                for field in fields
            )
        squares = np.sum(
            [
                row_norms(values - base + drift @ nudge) ** 2
                for values, nudge in zip(moved, nudges, strict=True)
            ],
            axis=0,
        )
        slopes.append(np.sqrt(np.nan_to_num(squares, posinf=0.0).max()) / size)
    return level.comm.bcast(float(max(slopes)))


class StabilityCheck:
    """Warns when the steps are too long for the driver, and stops a sweep that then blows up.

    Where b² h exceeds `limit`, it stops the sweep at once, which can start again with more steps.
    b is what the scheme's `drift` leaves of the slope.
    """

    def __init__(self, quadrature: Quadrature, drift: Array, limit: float) -> None:
        self._quadrature, self._drift, self._limit = quadrature, drift, limit
        self._slope = 0.0
        self._scale: float | None = None  # the size of q when a step was first too long

    def verify(self, calls: Sequence[Call], level: Level) -> bool:
        """Always true, as no second try would help. Collective."""
        allowed = min(self._limit, 1.0)
        is_doubtful = self._scale is None and self._slope**2 * level.h > allowed
        if level.is_first or is_doubtful or level.j % _INTERVAL == _INTERVAL // 2:
            self._slope = slope_in_r(calls, level, self._quadrature.rule, self._drift)
        if self._slope**2 * level.h <= allowed:
            return True
        cause = (
            f"The step h = {level.h:.3g} at t = {level.t:.6g} is too long for a driver whose"
            f" slope in r is {self._slope:.3g}"
        )
        cure = f"Use steps shorter than {SAFE_STEP / self._slope**2:.3g}."
        if self._slope**2 * level.h > self._limit:
            longest = np.diff(level.process.times[: level.j + 2]).max()
            raise LongStepError(f"{cause}. {cure}").by(
                _MARGIN * self._slope**2 * longest / SAFE_STEP
            )
        if self._scale is None:
            warn(level.comm, f"{cause}, so the result may be far off. {cure}")
        self._scale = self._scale or level.scale
        if level.scale > _BLOW_UP * self._scale:
            raise ConvergenceError(f"{cause}, and the solution is diverging. {cure}")
        return True

"""Finds the constant b of a driver b·r + (the rest). It is a drift -b of the noise in disguise."""

from dataclasses import replace

import numpy as np

from ...space.reduction import scattered
from ...space.rule import Rule
from ...stochastic.protocols import Law
from ...support.arrays import Array
from ...support.parallel import collective
from ..quadrature.kernel import evaluate
from .problem import ProblemData

# A slope that these miss stays in the rest of the driver, and costs steps but no accuracy.
_POINTS, _PATHS, _TIMES = 8, 4, 3
_NUDGE = 1e-3  # of r; a linear part does not mind, and rounding stays far off


def shared_slope(problem: ProblemData, rule: Rule, law: Law) -> Array:
    """For each noise, the part of ∂f/∂r that is there at all times, places and values tried.

    So the rest of the driver is nowhere steeper than the whole. Collective.
    """
    noises, components = problem.state.noises, problem.components
    if problem.driver is None or "r" not in problem.driver.names:
        return np.zeros(noises)
    points = scattered(rule, _POINTS)
    paths = np.stack([law.sample(seed) for seed in range(_PATHS)], axis=1)
    with collective(rule.comm), np.errstate(all="ignore"):
        q = np.nan_to_num(evaluate(points, problem.terminal_call(paths[-1])), posinf=0, neginf=0)
        size = (np.ptp(q) / 2 or abs(q).max() or 1.0) / np.sqrt(problem.T)
        nudges = _NUDGE * np.eye(1 + components * noises, components * noises, -1)
        r = size * np.stack([nudges + 1, nudges - 1]).reshape(-1, components, noises)
        varied = _with_fields(points, q[:, 0], r)
        zero = np.zeros((_PATHS, components, noises, rule.modes.shape[1]))
        values = [
            evaluate(varied, problem.call(problem.driver, t, paths[j], q=zero[:, :, 0], r=zero))
            for j in np.linspace(0, len(paths) - 2, _TIMES).astype(int)
            for t in [float(law.times[j])]
        ]
        f = np.reshape(values, (2 * _TIMES, len(nudges), -1, components))
        changes = (f[:, 1:] - f[:, :1]).reshape(len(f), components, noises, -1, components)
        slopes = np.nan_to_num(np.einsum("tckpc->ktcp", changes), posinf=0, neginf=0)
    slopes = slopes.reshape(noises, -1) / (_NUDGE * size)
    return rule.comm.bcast(np.clip(0.0, slopes.min(axis=1), slopes.max(axis=1)))


def _with_fields(points: Rule, q: Array, r: Array) -> Rule:
    """The points, once for each value of r (values, components, noises), with q (points, ...)."""
    varied = points[np.tile(np.arange(len(points)), len(r))]
    fields = {"q": np.tile(q.T, len(r)), "r": np.moveaxis(r, 0, -1).repeat(len(points), axis=-1)}
    return replace(varied, data=varied.data | {k: v.squeeze() for k, v in fields.items()})

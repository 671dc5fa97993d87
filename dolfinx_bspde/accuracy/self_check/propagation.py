"""Carries the errors that steps make back to earlier times.

A mode's error decays at its eigenvalue and at the driver's rate. What oscillates in the state, with
wave number κ, also decays at κ² / 2; its mean over the paths does not.
"""

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array

SATURATED = 8.0
"""The most damping in a step that counts; with more, any two steps would seem to err alike."""


class Defect(NamedTuple):
    """What a step leaves of the equation.

    Each entry is (4, n), for each mode: q and r under the samples' law, and under the paths'.

    Attributes:
        size: The root mean square.
        lasting: The share of it that no averaging over the state removes.
        damping: κ² / 2.
    """

    size: Array
    lasting: Array
    damping: Array


def at_every_step(defects: list[Defect], levels: Array, steps: int) -> Defect:
    """The defects (steps, 4, n) between and beyond the levels at which they were measured."""
    place = np.interp(np.arange(steps), levels, np.arange(len(levels)))
    below = place.astype(int)
    above, share = np.minimum(below + 1, len(levels) - 1), (place - below)[:, None, None]
    size, lasting, damping = (np.array(entries) for entries in zip(*defects, strict=True))
    # Sizes change by factors, as with a decay.
    return Defect(
        size[below] ** (1 - share) * size[above] ** share,
        (1 - share) * lasting[below] + share * lasting[above],
        damping[below] ** (1 - share) * damping[above] ** share,
    )


def carried(defects: Defect, levels: Array, times: Array, decays: Array, to: Array) -> Array:
    """The errors (to, 4, n) at the levels `to`, from defects (levels, 4, n) at later ones.

    `decays` (times, 4, n) is each mode's ∫ (λ + c) dt from 0; for r, with the state's forgetting.
    """
    errors = np.zeros((len(to), *defects.size.shape[1:]))
    for k, j in enumerate(to):
        later = levels >= j
        size, lasting, damping = (entries[later] for entries in defects)
        lag = (times[levels[later]] - times[j])[:, None, None]
        factors = np.exp((decays[j] - decays[levels[later]]).clip(max=100))
        errors[k] = np.sum(size * factors * np.maximum(np.exp(-damping * lag), lasting), axis=0)
    return errors


def step_error(h: float | Array, rates: Array, damping: float | Array, order: int) -> Array:
    """A step's error in modes that decay at these rates, up to a factor.

    A stiff mode remembers only the end of the step. And once the step is longer than the noise
    needs to average the solution out, at the rate `damping`, a longer one is hardly worse.
    """
    return h ** (order + 1) / (1 + h * rates / order) ** order / (1 + h * damping / 2)

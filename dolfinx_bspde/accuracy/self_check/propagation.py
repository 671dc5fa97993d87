"""Carries the defects of a sweep back to earlier times.

A defect d of one mode at the time s adds to the error at an earlier time t

    d exp(-∫ₜˢ (λ + c) dτ) max(exp(-κ² (s - t) / 2), ℓ).

Here λ is the mode's eigenvalue, and c the driver's slope in q. The noise averages out what
oscillates in the state with the wave number κ. The share ℓ of the defect is its mean over the
paths, which stays.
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


def interpolated_defects(defects: list[Defect], levels: Array, steps: int) -> Defect:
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


class Propagation:
    """Sums defects into the errors (targets, 4, n) at the times with the indices `targets`.

    Args:
        rates: The modes' eigenvalues, (n,).
        decays: (marks, 2), ∫ c dt from 0 for q and for r, at the times with the indices `marks`.
    """

    def __init__(
        self, times: Array, rates: Array, marks: list[int], decays: Array, targets: Array
    ) -> None:
        columns = [np.interp(times, times[marks], column) for column in (*decays.T, *decays.T)]
        self._decays = np.transpose(columns)[:, :, None] + times[:, None, None] * rates
        self._times, self._targets = times, targets

    def series(self, defects: Defect, levels: Array) -> Array:
        """For defects (levels, 4, n) at the times with these indices."""
        times, decays = self._times, self._decays
        errors = np.zeros((len(self._targets), *defects.size.shape[1:]))
        for k, j in enumerate(self._targets):
            later = levels >= j
            size, lasting, damping = (entries[later] for entries in defects)
            lag = (times[levels[later]] - times[j])[:, None, None]
            factors = np.exp((decays[j] - decays[levels[later]]).clip(max=100))
            errors[k] = np.sum(size * factors * np.maximum(np.exp(-damping * lag), lasting), axis=0)
        return errors

    def single(self, defect: Defect, j: int) -> Array:
        """For one defect at the j-th time."""
        return self.series(Defect(*(entries[None] for entries in defect)), np.array([j]))


def total_rates(eigenvalues: Array, slope: float | Array) -> Array:
    """How fast each mode forgets, with the driver's slope in q as far as that damps."""
    return eigenvalues + np.maximum(slope, 0)


def step_error(h: float | Array, rates: Array, damping: float | Array, order: int) -> Array:
    """The error of a step of order p, up to a factor, in modes that decay at the rates λ:

        ε(h) = h^(p + 1) / (1 + h λ / p)^p / (1 + h `damping` / 2).

    A stiff mode remembers only the end of the step. And once the step is longer than the noise
    needs to average the solution out, at the rate `damping`, a longer one is hardly worse.
    """
    return h ** (order + 1) / (1 + h * rates / order) ** order / (1 + h * damping / 2)

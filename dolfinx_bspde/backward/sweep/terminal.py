"""Projects the terminal value onto the modes, and fits it as a function of the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...stochastic.protocols import PATH_STEPS
from ...support.arrays import Array, flatten_rows, row_norms
from ...support.parallel import Comm, total
from ...support.reporting import info, warn
from ..schemes.protocol import Fits
from ..spaces.protocol import SweepSpace

_POOR_STATE = 0.01  # This share of the variance is a tenth of the deviation.
_CONSTANT = 1e-24  # A variance this far below the squared mean is rounding.


@dataclass(frozen=True)
class Terminal:
    """The fits at T.

    Attributes:
        misfits: What the regression misses at the samples of `level`.
        scatter: For a function of the path, the sampling error of the values that were fitted.
        noise: What other samples would change in q, if it was fitted twice.
        missed_variance: The share of the variance of a function of the path that the state misses.
    """

    fits: Fits
    level: Level
    misfits: Array
    scatter: Array | None
    noise: Fit | None
    missed_variance: float

    def report(self, comm: Comm) -> None:
        """Warn if the state loses much of the terminal value."""
        missed = f"The state misses {self.missed_variance:.2%} of the terminal value's variance."
        if self.missed_variance > _POOR_STATE:
            warn(comm, f"{missed} Use more terms, or a Diffusion that holds what it depends on.")
        elif self.missed_variance > 0:
            info(comm, missed)


def fit_terminal(space: SweepSpace, level: Level, denser: Sequence[Level]) -> Terminal:
    """Project, and fit: on two denser levels if there are any. Collective."""
    copies = [_fit(space, other) for other in denser or [level]]
    (q, misfits, scatter, missed), noise = copies[0], None
    if denser:
        noise = replace(q, coefficients=(q - copies[1][0]).coefficients / 2)
        q = q - noise
    r = level.fit_derivative(q)
    f = replace(q, coefficients=np.zeros_like(q.coefficients))
    return Terminal(Fits(q, r, f), (denser or [level])[0], misfits, scatter, noise, missed)


def _fit(space: SweepSpace, level: Level) -> tuple[Fit, Array, Array | None, float]:
    """The fit, its misfits, the scatter, and the share of the variance that the state misses."""
    if "path" in space.problem.terminal.names:
        # Opposite pairs cancel what is linear in the part of the path that the state leaves out.
        rests = [level.process.sampling.normals((k,), PATH_STEPS) for k in range(2)]
        replicas = [space.terminal(level.states, sign * rest) for sign in (1, -1) for rest in rests]
        alpha, missed = np.mean(replicas, axis=0), _missed_variance(level, *replicas[:2])
        scatter = (replicas[0] + replicas[2] - replicas[1] - replicas[3]) / 4
    else:
        alpha, missed, scatter = space.terminal(level.states), 0.0, None
    (q,) = level.fit(alpha)
    return q, q(level.states) - alpha, scatter, missed


def _missed_variance(level: Level, first: Array, second: Array) -> float:
    """Two values for the same state differ by twice the variance that it leaves open."""
    # The final state is standard normal, which is narrower than the law the weights are for.
    weights = level.weights * np.exp(
        (row_norms(level.design.z) ** 2 - row_norms(level.states) ** 2) / 2
    )
    weights /= total(level.comm, weights.sum(keepdims=True))
    values = flatten_rows(first)
    mean = total(level.comm, weights @ values)
    squares = np.c_[row_norms(first - second) ** 2 / 2, row_norms(values - mean) ** 2]
    missed, variance = total(level.comm, weights @ squares)
    return float(min(1.0, missed / variance)) if variance > _CONSTANT * (mean @ mean) else 0.0

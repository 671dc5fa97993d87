"""Simulates paths of the forward equation, each rank its own, and keeps their statistics."""

from dataclasses import dataclass

import numpy as np

from ...stochastic.sampling import Sampling
from ...support.arrays import Array
from ...support.memory import require_memory
from ...support.parallel import Comm, collective, concatenate, owned, total
from ...support.status import progress
from .costs import PathCosts
from .objective import Objective
from .stepping import Scheme

# A path's modes or noises are held so many times, with the implicit solver's history.
_WORK_ARRAYS = 24


@dataclass(frozen=True)
class Paths:
    """What is kept of a simulation.

    Attributes:
        mean, covariance: Those of the coefficients at each time, over all paths.
        y, w: The first few paths, (times, kept, n + p), and their noise, (times, kept, noises).
        costs: The mean cost of each antithetic pair.
        cost, standard_error: Their mean, and its uncertainty.
    """

    times: Array
    mean: Array
    covariance: Array
    y: Array
    w: Array
    costs: Array
    cost: float
    standard_error: float

    @property
    def spread(self) -> Array:
        """For each coefficient, the largest root mean square distance from its mean over time."""
        return np.sqrt(
            ((self.mean - self.mean.mean(axis=0)) ** 2 + np.einsum("jii->ji", self.covariance)).max(
                axis=0
            )
        )


@dataclass(frozen=True)
class _Samples:
    """The paths at one time, as the quadrature's check sees them."""

    comm: Comm
    j: int
    t: float
    is_first: bool
    count: int
    index: Array
    weights: Array
    variation: float


def run_forward(
    scheme: Scheme,
    times: Array,
    samples: int,
    seed: int,
    *,
    keep: int,
    stream: int = 0,
    objective: Objective | None = None,
    noise_times: Array | None = None,
) -> Paths:
    """Simulate antithetic pairs of paths. Collective.

    Args:
        stream: Different streams give independent paths from the same seed.
        noise_times: A finer partition, whose noise the steps take over.
    """
    model = scheme.model
    comm, quadrature, size, noises = (
        model.plant.comm,
        model.quadrature,
        len(model.initial),
        model.noises,
    )
    pairs, keep = (samples + 1) // 2, min(keep, samples + 1)
    require_memory(
        comm,
        {
            "Lower samples, or use more ranks": 8
            * _WORK_ARRAYS
            * (size + noises)
            * samples
            / comm.size,
            "Lower steps, n or the noises": 8 * 2 * len(times) * (size**2 + keep * (size + noises)),
        },
    )
    sampling = Sampling(seed, pairs, owned(comm, pairs))
    index = np.arange(2 * sampling.rows.start, 2 * sampling.rows.stop)
    y, w = np.tile(model.initial, (len(index), 1)), np.zeros((len(index), noises))
    costs = PathCosts(objective, model, times, index)
    means, covariances, kept, scale = [], [], [], model.scale

    # A blow-up is reported later, with its time.
    quiet = np.errstate(over="ignore", invalid="ignore")
    with quadrature.watch.stage("forward"), progress("forward", len(times)) as task, quiet:
        for j, t in task.counting(enumerate(map(float, times))):
            means.append(total(comm, y.sum(axis=0)) / (2 * pairs))
            covariances.append(total(comm, (y - means[-1]).T @ (y - means[-1])) / (2 * pairs))
            kept.append(np.c_[y, w][index < keep])
            scale = max(
                scale, np.sqrt(np.sum((means[-1] - means[0]) ** 2) + covariances[-1].trace())
            )
            if j < len(times) - 1:
                here = _Samples(comm, j, t, j == 0, samples, index, np.ones(len(y)), scale)
                with collective(comm):
                    calls = model.calls(t, y) if quadrature.reduced else []
                while not quadrature.verify(calls, here):
                    pass
            costs.add(j, y)
            if j < len(times) - 1:
                h = float(times[j + 1] - t)
                normals = _normals(
                    sampling,
                    stream,
                    times[j : j + 2],
                    times if noise_times is None else noise_times,
                    (scheme.normals, noises),
                )
                y = model.field(t + h, scheme.advance(t, h, y, normals, means[-1], scale))
                w = w + np.sqrt(h / scheme.normals) * normals.sum(axis=1)

    both, mean = concatenate(comm, np.swapaxes(kept, 0, 1)).swapaxes(0, 1), np.array(means)
    result = costs.result(mean if scheme.order > 1 else None)
    return Paths(times, mean, np.array(covariances), both[..., :size], both[..., size:], *result)


def _normals(
    sampling: Sampling, stream: int, ends: Array, times: Array, shape: tuple[int, int]
) -> Array:
    """Antithetic normals (m, parts, noises) for a step that joins some of `times`' steps.

    The sum of the parts does not depend on their number.
    """
    (first, last), (parts, noises) = np.searchsorted(times, ends), shape
    roots = np.sqrt(np.diff(times[first : last + 1]) / (ends[1] - ends[0]))
    whole, *extra = (
        np.sum(
            [
                root * sampling.normals((stream, j, *[part] * part), noises)
                for j, root in enumerate(roots, int(first))
            ],
            axis=0,
        )
        for part in range(parts)
    )
    normals = (
        np.stack([whole + extra[0], whole - extra[0]], axis=1) / np.sqrt(2)
        if extra
        else whole[:, None]
    )
    return np.stack([normals, -normals], axis=1).reshape(-1, parts, noises)

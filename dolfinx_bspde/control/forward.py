"""Simulates paths of the forward equation, each rank its own, and keeps their statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backward.kernel import Call, integrals
from ..stochastic.sampling import Sampling
from ..support.arrays import Array
from ..support.memory import require_memory
from ..support.parallel import Comm, collective, concatenate, owned, total
from ..support.reporting import progress
from .galerkin import Galerkin

_EXACT_PAIRS = 16  # of paths measure the reduced rule's bias in the cost
_STABILITY_INTERVAL = 8  # steps between two checks; an overshoot needs several to grow
_STABILITY_PATHS = 8  # are checked


@dataclass(frozen=True)
class Paths:
    """What is kept of a simulation.

    Attributes:
        mean, covariance: Those of the coefficients at each time, over all paths.
        y, w: The first few paths, (times, kept, n), and their noise, (times, kept, noises).
        cost, standard_error: The mean of the cost, if one was given.
    """

    times: Array
    mean: Array
    covariance: Array
    y: Array
    w: Array
    cost: float
    standard_error: float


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
    scale: float


def run_forward(
    model: Galerkin,
    times: Array,
    samples: int,
    seed: int,
    *,
    keep: int,
    stream: int = 0,
    cost: Callable[[int, Array], Call] | None = None,
) -> Paths:
    """Simulate antithetic pairs of paths. Collective.

    Args:
        stream: Different streams give independent paths from the same seed.
        cost: The integrand that the j-th time adds to the cost, for coefficients y.
    """
    comm, quadrature, n = model.basis.comm, model.quadrature, len(model.basis)
    pairs = (samples + 1) // 2
    require_memory(
        comm,
        {
            "Lower samples, or use more ranks": 8 * 12 * n * model.noises * samples / comm.size,
            "Lower steps or n": 8 * 2 * len(times) * n * (n + keep),
        },
    )
    sampling = Sampling(seed, pairs, owned(comm, pairs))
    index = np.arange(2 * sampling.rows.start, 2 * sampling.rows.stop)
    y, w = np.tile(model.initial, (len(index), 1)), np.zeros((len(index), model.noises))
    costs, corrections = np.zeros(len(y)), np.zeros(np.count_nonzero(index < 2 * _EXACT_PAIRS))
    means, covariances, kept, scale = [], [], [], 0.0

    quiet = np.errstate(over="ignore", invalid="ignore")  # a blow-up is reported, with its time
    with quadrature.watch.stage("forward"), progress(comm, "forward", len(times)) as bar, quiet:
        for j, t in enumerate(map(float, times)):
            means.append(total(comm, y.sum(axis=0)) / (2 * pairs))
            covariances.append(total(comm, (y - means[-1]).T @ (y - means[-1])) / (2 * pairs))
            kept.append(np.c_[y, w][index < keep])
            scale = max(scale, np.sqrt(means[-1] @ means[-1] + covariances[-1].trace()))
            is_last = j == len(times) - 1
            here = _Samples(comm, j, t, j == 0, samples, index, np.ones(len(y)), scale)
            with collective(comm):
                call = model.call(t, y)
            while not is_last and not quadrature.verify([call], here):
                pass
            if cost is not None:
                _add_cost(model, cost(j, y), costs, corrections)
            if not is_last:
                h = times[j + 1] - t
                normals = sampling.normals((stream, j), model.noises)
                dw = np.sqrt(h) * np.stack([normals, -normals], axis=1).reshape(w.shape)
                if j % _STABILITY_INTERVAL == 0:
                    with collective(comm):
                        model.require_stable(t, h, y[index < _STABILITY_PATHS])
                with collective(comm):
                    y, w = model.advance(h, y, model.project(call), dw[:, None])[:, 0], w + dw
            bar.update()

    both = concatenate(comm, np.swapaxes(kept, 0, 1)).swapaxes(0, 1)
    (mean, variance), (bias, more) = (
        _mean_of_pairs(comm, values) for values in (costs, corrections)
    )
    statistics = np.array(means), np.array(covariances)
    return Paths(
        times, *statistics, both[..., :n], both[..., n:], mean + bias, (variance + more) ** 0.5
    )


def _add_cost(model: Galerkin, call: Call, costs: Array, corrections: Array) -> None:
    """The reduced rule is not checked on the cost, so a few paths measure its bias instead."""
    quadrature = model.quadrature
    with collective(quadrature.comm):
        values = integrals(quadrature.rule, call)[:, 0]
        call.integrand.require_finite(values, call.t)
    costs += values
    if quadrature.reduced:
        few = len(corrections)
        corrections += integrals(quadrature.full, call[:few])[:, 0] - values[:few]


def _mean_of_pairs(comm: Comm, values: Array) -> tuple[float, float]:
    """The mean, and the variance of that estimate."""
    pairs = values.reshape(-1, 2).mean(axis=1)
    count = comm.allreduce(len(pairs))
    mean = comm.allreduce(pairs.sum()) / count
    return float(mean), float(comm.allreduce(np.sum((pairs - mean) ** 2)) / (count * (count - 1)))

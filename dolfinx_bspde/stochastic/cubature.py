"""Rules for expectations under the standard normal law: nodes (count, dim) and weights."""

from functools import cache, reduce
from itertools import combinations, product

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from ..support.arrays import Array
from .sampling import sobol

type Cubature = tuple[Array, Array]


def _tensor(nodes: Array, weights: Array, dim: int) -> Cubature:
    grid = np.array(list(product(nodes, repeat=dim)))
    weights = reduce(np.multiply.outer, [weights] * dim).ravel()
    kept = weights > 1e-12 * weights.max()
    return grid[kept], weights[kept] / weights[kept].sum()


@cache
def gauss_hermite(count: int, dim: int) -> Cubature:
    """Exact for polynomials of degree 2 count - 1 in each variable."""
    nodes, weights = roots_hermitenorm(count)
    return _tensor(nodes, weights, dim)


@cache
def trapezoid(count: int, dim: int, reach: float) -> Cubature:
    """Equally spaced nodes, which suit functions with fine detail better than Gauss's do."""
    nodes = np.linspace(-reach, reach, count)
    return _tensor(nodes, np.exp(-(nodes**2) / 2), dim)


@cache
def fifth_degree(dim: int) -> Cubature:
    """Exact for polynomials of total degree 5, with 2 dim² + 1 nodes."""
    axes = np.sqrt(3) * np.eye(dim)
    pairs = [s * a + t * b for a, b in combinations(axes, 2) for s in (1, -1) for t in (1, -1)]
    nodes = np.array([np.zeros(dim), *axes, *-axes, *pairs])
    weights = np.r_[0, np.full(2 * dim, (4 - dim) / 18), np.full(len(pairs), 1 / 36)]
    weights[0] = 1 - weights.sum()
    return nodes, weights


@cache
def for_statistics(dim: int) -> Cubature:
    """A fine rule of at most 16,384 nodes, with positive weights."""
    if dim <= 2:
        return trapezoid(401 if dim == 1 else 81, dim, 7.0)
    if dim <= 5:
        return gauss_hermite({3: 12, 4: 8, 5: 6}[dim], dim)
    half = ndtri(sobol(0, range(8192), dim))
    return np.r_[half, -half], np.full(2 * len(half), 0.5 / len(half))

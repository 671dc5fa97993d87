"""Rules for expectations under the standard normal law: nodes (count, dim) and weights."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import combinations, product

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtri, roots_hermitenorm, roots_legendre

from ..support.arrays import Array
from .sampling import REACH, sobol

type Cubature = tuple[Array, Array]

# A product rule drops the nodes of a lower share of the largest weight. For a step, that leaves
# those within 5.5 deviations, as far as the samples reach.
_LIGHTEST, _LIGHTEST_IN_STEP = 1e-12, 2e-7
# Equally spaced nodes span so many deviations of a step, and lose 1e-5 of its variance.
_SPAN = 5.0
_DENSITY_NODES = 40  # More Legendre nodes than this integrate the normal density to rounding.


def _tensor(rules: Sequence[Cubature], lightest: float = _LIGHTEST) -> Cubature:
    grid = np.array(list(product(*(nodes for nodes, _ in rules))))
    weights = reduce(np.multiply.outer, [weights for _, weights in rules]).ravel()
    kept = weights > lightest * weights.max()
    return grid[kept], weights[kept] / weights[kept].sum()


def _even(count: int, reach: float) -> Cubature:
    nodes = np.linspace(-reach, reach, count)
    return nodes, np.exp(-(nodes**2) / 2)


def typical_stride(strides: Array) -> float:
    """How far the strongest normal moves a typical state, for strides (states, rank, normals)."""
    return float(np.median(np.linalg.norm(strides, axis=1).max(axis=1)))


@cache
def gauss_hermite(count: int, dim: int) -> Cubature:
    """Exact for polynomials of degree 2 count - 1 in each variable."""
    return _tensor([roots_hermitenorm(count)] * dim)


@cache
def truncated_gauss(count: int) -> Cubature:
    """Gauss's rule for the normal law cut off at `REACH`, exact up to the degree 2 count - 1.

    Stieltjes's procedure finds the recurrence of the orthonormal polynomials on a finer rule. The
    nodes are the eigenvalues of its Jacobi matrix, whose diagonal is 0 for a symmetric law.
    """
    x, weights = roots_legendre(count + _DENSITY_NODES)
    x = REACH * x
    roots = np.sqrt(weights * np.exp(-(x**2) / 2))
    before, now, couplings = 0 * x, roots / np.linalg.norm(roots), [0.0]
    for _ in range(count - 1):
        following = x * now - couplings[-1] * before
        couplings.append(float(np.linalg.norm(following)))
        before, now = now, following / couplings[-1]
    nodes, vectors = eigh_tridiagonal(np.zeros(count), couplings[1:])
    return nodes[:, None], vectors[0] ** 2


def resolving(cells: Sequence[float]) -> Cubature:
    """A rule with a node in each cell, where a deviation of each normal crosses so many cells.

    With fewer, it takes a wave as long as the nodes' spacing for a constant, and does not damp it.
    """
    counts = [
        3 + math.ceil(3 * c) if c <= 1.2 else 1 + 2 * math.ceil(_SPAN * c / 1.1) for c in cells
    ]
    return _resolving(tuple(counts))


@cache
def _resolving(counts: tuple[int, ...]) -> Cubature:
    # Gauss's nodes are best while they are few, but only get closer like the root of their number.
    rules = [roots_hermitenorm(count) if count <= 7 else _even(count, _SPAN) for count in counts]
    return _tensor(rules, _LIGHTEST_IN_STEP)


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
        return _tensor([_even(401 if dim == 1 else 81, 7.0)] * dim)
    if dim <= 5:
        return gauss_hermite({3: 12, 4: 8, 5: 6}[dim], dim)
    half = ndtri(sobol(0, np.arange(8192), dim))
    return np.r_[half, -half], np.full(2 * len(half), 0.5 / len(half))

"""Products of Hermite polynomials, which are orthonormal under the standard normal law."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from ...support.arrays import Array
from ...support.parallel import Comm, total
from ..cubature import Cubature, fifth_degree, gauss_hermite, typical_stride

type Term = tuple[int, ...]
"""The sorted axes of a product: (0, 0, 3) stands for He₂(z₀) He₁(z₃) / √2."""

_WORST_CONDITION = 1e12  # Normal equations of this condition still keep four digits.
_LARGE = 200  # From so many functions on, eigenvectors cost more than the rest of a sweep.
_WIDE = 256  # From so many columns on, it pays to skip the functions that none of them uses.


class Products:
    """Evaluates any terms."""

    def __init__(self, rank: int, terms: Sequence[Term]) -> None:
        powers = [Counter(term) for term in terms]
        self.count = len(terms)
        self.highest = max(max(each.values(), default=0) for each in powers)
        # The rows of the table (power, axis) whose product is each term; row 0 holds ones.
        self._factors = np.zeros((max(1, *map(len, powers)), len(terms)), dtype=np.intp)
        for p, each in enumerate(powers):
            self._factors[: len(each), p] = [power * rank + axis for axis, power in each.items()]

    def __call__(self, z: Array, which: Array | slice = slice(None)) -> Array:
        """The values (m, terms) at the points (m, rank)."""
        first, *others = self._factors[:, which]
        if not z.size:
            return np.ones((len(z), len(first)))
        table = np.ones((self.highest + 1, *z.T.shape))
        table[1:2] = z.T
        for k in range(2, self.highest + 1):
            table[k] = (table[1] * table[k - 1] - math.sqrt(k - 1) * table[k - 2]) / math.sqrt(k)
        table = table.reshape(-1, len(z))
        values = table[first]
        for rows in others:
            values *= table[rows]
        return values.T


class HermiteSpace:
    """The span of a downward closed set of terms, which holds all derivatives of its functions.

    Args:
        missed: The degree of what it typically misses of a function.
    """

    is_local = False

    def __init__(self, rank: int, terms: Sequence[Term], missed: float) -> None:
        self.matrix, self._degree = Products(rank, terms), max(map(len, terms))
        self.curved = max((term[-1] + 1 for term in terms if len(term) > 1), default=0)
        position, self._missed = {term: p for p, term in enumerate(terms)}, missed
        # Differentiating along an axis takes each coefficient from the term of one power more.
        self._raised = np.zeros((rank, len(terms)), dtype=np.intp)
        self._slopes = np.zeros((rank, len(terms), 1))
        bends = []
        for p, term in enumerate(terms):
            for axis, power in Counter(term).items():
                lower = position[parent := without(term, axis)]
                self._raised[axis, lower], self._slopes[axis, lower] = p, math.sqrt(power)
                bends += [
                    (position[without(parent, other)], p, axis, other, power * more)
                    for other, more in Counter(parent).items()
                ]
        self._bends = np.array(bends, dtype=np.intp).reshape(-1, 5).T
        self._parents = np.flatnonzero(self._slopes.any(axis=(0, 2)))

    def projector(
        self, z: Array, weights: Array, comm: Comm
    ) -> tuple[Callable[[Array], Array], bool]:
        matrix = self.matrix(z)
        weighted = matrix.T * weights
        gram = total(comm, weighted @ matrix)
        if len(gram) > _LARGE and (root := _sound_root(gram)) is not None:
            solve = partial(cho_solve, (root, False), check_finite=False)
            return lambda values: solve(total(comm, weighted @ values)), False
        spectrum, vectors = np.linalg.eigh(gram)
        kept = spectrum > spectrum[-1] / _WORST_CONDITION
        half = vectors[:, kept] / np.sqrt(spectrum[kept])
        weighted = half.T @ weighted
        return lambda values: half @ total(comm, weighted @ values), not kept.all()

    def evaluate(self, z: Array, coefficients: Array) -> Array:
        if coefficients.shape[1] < _WIDE:
            return self.matrix(z) @ coefficients
        used = np.flatnonzero(coefficients.any(axis=1))
        return self.matrix(z, used) @ coefficients[used]

    def derivative(self, z: Array, coefficients: Array, directions: Array) -> Array:
        gradient, table = self._gradient(coefficients), self.matrix(z, self._parents)
        if len(directions) == 1:
            return np.tensordot(table, np.tensordot(directions[0], gradient, (0, 0)), (1, 1))
        return directions.mT @ np.tensordot(table, gradient, axes=(1, 1))

    def differentiated(self, coefficients: Array, directions: Array) -> Array:
        result = np.zeros((len(coefficients), directions.shape[1], coefficients.shape[1]))
        along = np.tensordot(directions, self._gradient(coefficients), (0, 0))
        result[self._parents] = along.swapaxes(0, 1)
        return result

    def resolution(self, z: Array) -> Array:
        return np.full((1, z.shape[1]), math.sqrt(self._missed))

    def magnification(self, z: Array) -> Array:
        # Cramér's bound for Hermite polynomials, along the furthest axis.
        return np.exp(np.max(z**2, axis=1, initial=0.0) / 4)

    def blurred(self, coefficients: Array, strides: Array) -> tuple["HermiteSpace", Array]:
        return self, coefficients

    def softened(self, coefficients: Array, strides: Array) -> Array:
        return coefficients

    def cubature(self, strides: Array) -> Cubature:
        normals, stride = strides.shape[2], typical_stride(strides)
        if normals > 3:
            return fifth_degree(normals)
        # The error falls like (stride² degree) to the power of the number of nodes.
        enough = 4 + math.ceil(2 * stride**2 * self._degree)
        return gauss_hermite(min(enough, self._degree + 2, (16, 8, 5)[normals - 1]), normals)

    def convolve(self, coefficients: Array, factor: Array) -> Array:
        """The polynomial z ↦ E p(z + factor ξ): the heat semigroup, whose series ends."""
        rows, columns, first, second, squares = self._bends
        entries = (factor @ factor.T)[first, second] * np.sqrt(squares) / 2
        generator = sparse.csr_array((entries, (rows, columns)), (len(coefficients),) * 2)
        result = term = coefficients
        for k in range(1, self._degree // 2 + 1):
            term = generator @ term / k
            result = result + term
        return result

    def generator(self, covariance: Array, push: Array, pull: Array) -> sparse.csc_array:
        """See `ClosedSpace`. Terms that leave a sparse set are dropped."""
        size, slopes, raised = self._raised.shape[1], self._slopes[..., 0], self._raised
        lowest, terms, first, second, squares = self._bends
        axes, parents = np.nonzero(slopes)
        a, b, shared = self._siblings
        # Multiplying by z_b is the derivative along b plus its transpose.
        parts = [
            ((covariance / 2 - pull)[first, second] * np.sqrt(squares), lowest, terms),
            (push[axes] * slopes[axes, parents], parents, raised[axes, parents]),
            (
                -pull[a, b] * slopes[a, shared] * slopes[b, shared],
                raised[b, shared],
                raised[a, shared],
            ),
        ]
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        kept = entries != 0
        return sparse.csc_array((entries[kept], (rows[kept], columns[kept])), (size, size))

    @cached_property
    def _siblings(self) -> Array:
        """The axes a and b and each term, (3, count), that has a child along both."""
        found = [
            (a, b, parent)
            for parent in self._parents.tolist()
            for a, b in product(np.flatnonzero(self._slopes[:, parent]).tolist(), repeat=2)
        ]
        return np.array(found, dtype=np.intp).reshape(-1, 3).T

    def _gradient(self, coefficients: Array) -> Array:
        """Its coefficients (rank, parents, columns), of those terms that have a child."""
        return self._slopes[:, self._parents] * coefficients[self._raised[:, self._parents]]


def _sound_root(gram: Array) -> Array | None:
    """Cholesky's factor, unless the matrix is ill-conditioned."""
    root, failed = lapack.dpotrf(gram)
    is_sound = (
        not failed and lapack.dpocon(root, abs(gram).sum(axis=0).max())[0] > _WORST_CONDITION**-0.5
    )
    return root if is_sound else None


def without(term: Term, axis: int) -> Term:
    """The term with one power less along an axis."""
    return term[: term.index(axis)] + term[term.index(axis) + 1 :]


@lru_cache(maxsize=64)
def total_degree(rank: int, degree: int, leading: int) -> tuple[Term, ...]:
    """The terms up to a degree in the first so many axes, and the linear ones in the others."""
    return tuple(
        term
        for k in range(degree + 1)
        for term in combinations_with_replacement(range(rank if k == 1 else leading), k)
    )


hermite_space = lru_cache(maxsize=64)(HermiteSpace)

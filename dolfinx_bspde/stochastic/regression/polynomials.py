"""Regression on Hermite polynomials, which are orthonormal under the standard normal law."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from ...support.arrays import Array
from ...support.parallel import Comm, total
from ...support.validation import integer
from ..chart import Chart
from ..cubature import Cubature, fifth_degree, gauss_hermite, typical_stride
from ..protocols import Record, State

SAMPLES_EACH = 8
"""With so many stratified samples for each function, a fit is as good as the best one."""

_SAMPLES_ON_PATHS = 32  # The tails of a simulated state need so many.
_WORST_CONDITION = 1e12  # Normal equations of this condition still keep four digits.
_LOWEST_TRIMMED = 6  # A driver adds detail that the terminal value does not have.
_AFFORDABLE = 300  # Beyond so many functions, and a threefold growth, one degree more has to do.


@dataclass(frozen=True)
class Polynomials:
    """Polynomials of the state, of total degree up to `degree`. They suit smooth data.

    Args:
        degree: The highest total degree.
        leading: If given, only the first so many entries of the state get that degree, and the
            others enter linearly.
    """

    degree: int
    _: KW_ONLY
    leading: int | None = None
    is_local = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", integer("degree", self.degree, minimum=0))
        if self.leading is not None:
            object.__setattr__(self, "leading", integer("leading", self.leading))

    def __repr__(self) -> str:
        return f"Polynomials({self.degree}{f', leading={self.leading}' if self.leading else ''})"

    def size(self, rank: int) -> int:
        full = min(rank, self.leading or rank)
        return math.comb(full + self.degree, full) + (rank - full) * (self.degree > 0)

    def overlap(self, rank: int) -> int:
        return self.size(rank)

    def samples_each(self, state: State) -> int:
        # Samples on paths are spread less evenly, and in one dimension more of them are cheap.
        return _SAMPLES_ON_PATHS if state.is_simulated and state.dim == 1 else SAMPLES_EACH

    def widening(self, rank: int) -> float:
        return math.sqrt(1 + min(self.degree, 12) / (2 * rank + 2))

    def space(self, chart: Chart) -> "HermiteSpace":
        return _space(chart.rank, self.degree, min(chart.rank, self.leading or chart.rank))

    def coarsened(self) -> "Polynomials":
        return replace(self, degree=max(1, 2 * self.degree // 3))

    def refined(self, rank: int) -> "Polynomials":
        # Two degrees if affordable: the next one alone adds nothing to an even or an odd function.
        more = max(2, self.degree // 3) if rank == 1 else 2
        richer = Polynomials(self.degree + more, leading=self.leading and self.leading + 1)
        is_vast = richer.size(rank) > max(_AFFORDABLE, 3 * self.size(rank))
        return replace(richer, degree=self.degree + 1) if is_vast else richer

    def trimmed(self, coefficients: Array, rank: int, loss: float) -> "Polynomials":
        space, allowed = self, loss * np.linalg.norm(coefficients)
        while space.degree > _LOWEST_TRIMMED:
            lower = replace(space, degree=space.degree - 1)
            if np.linalg.norm(coefficients[lower.size(rank) :]) > allowed:
                break
            space = lower
        return space

    def record(self) -> Record:
        leading = {"leading": self.leading} if self.leading else {}
        return {"kind": type(self).__name__, "degree": self.degree, **leading}


class HermiteSpace:
    """Products of normalised Hermite polynomials. A term is the sorted tuple of its axes."""

    is_local = False

    def __init__(self, rank: int, degree: int, leading: int) -> None:
        terms = [
            term
            for k in range(degree + 1)
            for term in combinations_with_replacement(range(rank if k == 1 else leading), k)
        ]
        self.curved = leading * (degree > 1)
        self._degree, position = degree, {term: p for p, term in enumerate(terms)}
        # The rows of the table (power, axis) whose product is each term; row 0 holds ones.
        self._factors = np.zeros((max(1, min(leading, degree)), len(terms)), dtype=np.intp)
        # Differentiating along an axis takes each coefficient from the term of one power more.
        self._raised = np.zeros((rank, len(terms)), dtype=np.intp)
        self._slopes = np.zeros((rank, len(terms), 1))
        for p, term in enumerate(terms):
            for k, (axis, power) in enumerate(Counter(term).items()):
                self._factors[k, p] = power * rank + axis
                lower = position[term[: term.index(axis)] + term[term.index(axis) + 1 :]]
                self._raised[axis, lower], self._slopes[axis, lower] = p, math.sqrt(power)

    def matrix(self, z: Array) -> Array:
        """The basis functions at the points, (m, size)."""
        if not z.size:
            return np.ones((len(z), self._factors.shape[1]))
        table = np.ones((self._degree + 1, *z.T.shape))
        table[1:2] = z.T
        for k in range(2, self._degree + 1):
            table[k] = (table[1] * table[k - 1] - math.sqrt(k - 1) * table[k - 2]) / math.sqrt(k)
        table = table.reshape(-1, len(z))
        values = table[self._factors[0]]
        for rows in self._factors[1:]:
            values *= table[rows]
        return values.T

    def projector(
        self, z: Array, weights: Array, comm: Comm
    ) -> tuple[Callable[[Array], Array], bool]:
        matrix = self.matrix(z)
        weighted = matrix.T * weights
        spectrum, vectors = np.linalg.eigh(total(comm, weighted @ matrix))
        kept = spectrum > spectrum[-1] / _WORST_CONDITION
        half = vectors[:, kept] / np.sqrt(spectrum[kept])
        weighted = half.T @ weighted
        return lambda values: half @ total(comm, weighted @ values), not kept.all()

    def evaluate(self, z: Array, coefficients: Array) -> Array:
        return self.matrix(z) @ coefficients

    def derivative(self, z: Array, coefficients: Array, directions: Array) -> Array:
        if len(directions) == 1:
            along = np.tensordot(directions[0], self._gradient(coefficients), axes=(0, 0))
            return np.tensordot(self.matrix(z), along, axes=(1, 1))
        return directions.mT @ np.tensordot(
            self.matrix(z), self._gradient(coefficients), axes=(1, 1)
        )

    def resolution(self, z: Array) -> Array:
        return np.full((1, z.shape[1]), math.sqrt(self._degree + 1))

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
        covariance, axes = factor @ factor.T, np.arange(len(factor))[:, None]
        result = term = coefficients
        for k in range(1, self._degree // 2 + 1):
            gradient = self._gradient(term)
            flux = (covariance @ gradient.reshape(len(factor), -1)).reshape(gradient.shape)
            term = (self._slopes * flux[axes, self._raised]).sum(axis=0) / (2 * k)
            result = result + term
        return result

    def _gradient(self, coefficients: Array) -> Array:
        return self._slopes * coefficients[self._raised]


_space = cache(HermiteSpace)

"""The operator's matrix in the modes, at any time and state, and diagonalised."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from ...space.modal.factored import FactoredTable
from ...space.modal.propagator import Spectrum
from ...space.reduction import scattered
from ...space.rule import Rule
from ...support.arrays import Array, flatten_rows, row_norms, slices
from ...support.parallel import anywhere, collective, total
from ..equation.pilot_paths import PilotPaths
from ..equation.problem import ProblemData
from ..quadrature.empirical import EmpiricalInterpolation, norms_of, spread_over
from ..quadrature.interpolative import MOST_COLUMNS
from ..quadrature.kernel import Call, evaluate
from .pointwise import pointwise_matrices

# This is relative to the least diffusion among the samples, which may be far below the others.
_PRECISION = 1e-9
# Matrices that are multiples of each other but for this share have the same axes.
_ROUNDING = 1e-11
# So many Gauss points are taken at a time, so that their gradients stay in the cache.
_CHUNK = 8192
# Training starts with so many, as most diffusions are a mix of fewer fields.
_TRAINING_SAMPLES = 16
_REPEATING = 0.95  # With this share of the most fields, nearly each sample has needed its own.


class Stiffness(Protocol):
    """Gives the eigendecomposition of the operator's matrix in the modes."""

    def __call__(self, t: float, states: Array) -> Spectrum:
        """At this rank's states. Collective."""

    def product(self, t: float, states: Array) -> Callable[[Array], Array]:
        """Takes fields (m, components, n + p) to their loads (m, components, n). Collective."""


class Fixed:
    """The basis's own operator, whose matrix (n + p, n) is diagonal but for the boundary modes."""

    def __init__(self, matrix: Array) -> None:
        self.spectrum = Spectrum(matrix.diagonal()[None], None, matrix[None, matrix.shape[1] :])

    def __call__(self, t: float, states: Array) -> Spectrum:
        return self.spectrum

    def product(self, t: float, states: Array) -> Callable[[Array], Array]:
        return _diagonal_product(self.spectrum)


class Scaled:
    """A diffusion that is one number at all points, times `unit`, plus a constant potential."""

    def __init__(self, problem: ProblemData, centres: Rule, unit: Fixed, potential: float) -> None:
        self._problem, self._unit, self._potential = problem, unit.spectrum, potential
        self._comm, self._point = centres.comm, scattered(centres, 1)[:1]

    def __call__(self, t: float, states: Array) -> Spectrum:
        call = diffusion_call(self._problem, t, states)
        with collective(self._comm):
            (factors,) = evaluate(self._point, call)
            call.integrand.require_finite(factors, t)
        rates = factors.clip(0) * self._unit.rates + self._potential
        return Spectrum(rates, None, factors[:, :, None] * self._unit.coupling)

    def product(self, t: float, states: Array) -> Callable[[Array], Array]:
        return _diagonal_product(self(t, states))


class Assembled:
    """Any diffusion. If it is a mix of a few fields, their matrices are assembled once.

    A random field of many terms is no such mix. Each sample's is then summed over the points.

    Args:
        gradients: Those of the modes at the full rule's points, a table (Q, n + p) a direction.
        rest: The matrix (n + p, n) of the potential and the Robin conditions.
    """

    def __init__(
        self,
        problem: ProblemData,
        full: Rule,
        centres: Rule,
        gradients: Sequence[FactoredTable],
        rest: Array,
    ) -> None:
        self._problem, self._full, self._centres = problem, full, centres
        self._gradients, self._rest, self._n = gradients, rest, rest.shape[1]
        self._interpolation: EmpiricalInterpolation | None = None
        self._training: list[Call] = []
        self._matrices, self._is_mix = np.empty((0, *rest.shape)), True
        size = abs(rest).max()
        self._shift = float(rest[0, 0])
        self._commutes = abs(rest - self._shift * np.eye(*rest.shape)).max() <= _ROUNDING * size

    def __call__(self, t: float, states: Array) -> Spectrum:
        call = diffusion_call(self._problem, t, states)
        parts = list(self._mixes(call))
        if self._is_mix and len(parts) == 1 and (shared := self._shared(*parts[0][1:])) is not None:
            return shared
        return _diagonalised(self._summed(call, parts))

    def product(self, t: float, states: Array) -> Callable[[Array], Array]:
        call = diffusion_call(self._problem, t, states)
        matrices = self._summed(call, list(self._mixes(call)))
        return lambda fields: fields @ matrices

    def _summed(self, call: Call, parts: list[tuple[Array, Array, Array]]) -> Array:
        if not self._is_mix:
            return self._rest + pointwise_matrices(self._full, self._gradients, call, self._n)
        matrices = np.empty((call.samples, *self._rest.shape))
        for rows, mix, terms in parts:
            matrices[rows] = np.tensordot(mix, terms, 1) + self._rest
        return matrices

    def _mixes(self, call: Call) -> Iterator[tuple[Array, Array, Array]]:
        """Samples with their mix of some matrices. New fields are trained on the others."""
        comm, rows = self._full.comm, np.arange(call.samples)
        count, trained_on = _TRAINING_SAMPLES, rows[:0]
        while self._is_mix:
            if self._interpolation is not None:
                with collective(comm):
                    mix = self._interpolation(call[rows])
                    call.integrand.require_finite(mix.misfits, call.t)
                is_done = mix.is_explained | np.isin(rows, trained_on)
                if is_done.any():
                    yield rows[is_done], flatten_rows(mix.factors[is_done]), self._matrices
                rows = rows[~is_done]
            if not anywhere(comm, len(rows)):
                return
            most = MOST_COLUMNS // call.integrand.width
            training, picks = spread_over(comm, call[rows], min(count, most))
            self._learn(training, most)
            # Fields that only repeat their own samples will not hold the others.
            self._is_mix = len(self._matrices) < _REPEATING * most * call.integrand.width
            count, trained_on = most, rows[picks]

    def _learn(self, training: Call, most: int) -> None:
        """With no more than `most` samples, the fields can hold every one of them."""
        full, gradients, n = self._full, self._gradients, self._n
        self._training.append(training)
        while sum(call.samples for call in self._training) > most:
            del self._training[0]
        norms = norms_of(self._centres, full.comm, [training]).reshape(training.samples, -1)
        self._interpolation = EmpiricalInterpolation(
            full, self._training, _PRECISION, float(row_norms(norms).min())
        )
        fields, directions = self._interpolation.fields.T * full.weights, range(len(gradients))
        pairs = [[(a, b)] for a in directions for b in directions]
        if training.integrand.width == 1:
            pairs = [[(a, a) for a in directions]]
        matrices = np.zeros((len(pairs), len(fields), *self._rest.shape))
        for some in slices(len(full), _CHUNK):
            slopes = [table[some] for table in gradients]
            for entry, terms in zip(matrices, pairs, strict=True):
                for matrix, field in zip(entry, fields[:, some], strict=True):
                    for a, b in terms:
                        matrix += (slopes[a].T * field) @ slopes[b][:, :n]
        self._matrices = total(full.comm, matrices).reshape(-1, *self._rest.shape)

    def _shared(self, mix: Array, terms: Array) -> Spectrum | None:
        """The spectra from one decomposition, if all samples have multiples of one diffusion."""
        largest = mix[row_norms(mix).argmax()]
        factors = mix @ largest / (largest @ largest + 1e-300)
        is_multiple = row_norms(mix - np.outer(factors, largest)) <= _ROUNDING * row_norms(mix)
        if not (self._commutes and is_multiple.all()):
            return None
        rates, axes, coupling = _diagonalised(np.tensordot(largest, terms, 1)[None])
        return Spectrum(
            factors[:, None] * rates + self._shift, axes, factors[:, None, None] * coupling
        )


def typical_rates(stiffness: Stiffness, pilot: PilotPaths) -> Array:
    """The constant rates that would damp each mode as much from T to 0, on average. Collective."""
    (times, paths, weights), T = pilot.thinned(), pilot.times[-1]
    pairs = zip(times.tolist(), paths, strict=True)
    rates = np.mean([stiffness(t, states).rates for t, states in pairs], axis=0)
    least = rates.min(axis=0)
    return least - np.log(np.sum(weights[:, None] * np.exp(T * (least - rates)), axis=0)) / T


def diffusion_call(problem: ProblemData, t: float, states: Array) -> Call:
    """The diffusion at some states; with a single sample, if it stands for all."""
    diffusion = problem.diffusion
    assert diffusion is not None
    is_random = problem.is_random(diffusion)
    return problem.call(diffusion, t, states if is_random else np.zeros((1, problem.state.dim)))


def _diagonal_product(spectrum: Spectrum) -> Callable[[Array], Array]:
    """For a spectrum whose eigenvectors are the modes."""
    rates, n = spectrum.rates[:, None], spectrum.rates.shape[1]
    return lambda fields: rates * fields[..., :n] + fields[..., n:] @ spectrum.coupling


def _diagonalised(matrices: Array) -> Spectrum:
    n = matrices.shape[2]
    rates, axes = np.linalg.eigh(matrices[:, :n])
    return Spectrum(rates.clip(0), axes, matrices[:, n:] @ axes)

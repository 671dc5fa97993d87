"""What the estimators of one solution share: the sizes of its fields, and further sweeps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backward.result.norms import (
    HORIZON,
    Errors,
    floored_sizes,
    fresh_states,
    last_level,
    over_time,
    some_levels,
)
from ...backward.result.solution import SolutionData
from ...stochastic.trajectory import FieldName
from ...support.arrays import Array, row_norms
from ...support.errors import FAILURES, NonFiniteError
from ..enrichment.responses import Effort
from ..enrichment.snapshots import Snapshots
from .comparison import Comparison
from .indicators import ErrorModel
from .mesh import terminal_gap
from .modes import Truncation
from .sources import HiddenSource, SourceScan

FINEST = 1e-5
"""The relative errors of the modes and the rule are resolved down to this."""

POOR_MODES = 0.03
"""Such an error of the modes that the user gave draws a warning, and need not be known closely."""

_PATHS = 32  # So many paths give a root mean square to some tenths.
_TIMES = 20, 64  # The residual is taken once in each step, but within these numbers of times.
_DEPTH, _WIDTH = 4, 48  # The next round's residual is a better guide than a larger Krylov space.
_NARROW = 1, 40  # These take their place where each sample has its own matrix to diagonalise.
_ROUGH = Effort(1e-2, 2, 24)  # This suffices to see an error of some percent.
_ROUGH_PATHS, _ROUGH_TIMES = 6, 4  # So do these.
_MODEL_PATHS, _MODEL_TIMES = 8, 16  # These rank the cells, and each round takes other ones.
# Narrow sources are looked for at so many times, and at fewer if no estimate was asked for.
_SCANNED_TIMES, _ROUGHLY_SCANNED_TIMES = 6, 2
_POSTPROCESSING = Effort(1e-6, 10, _WIDTH)
_NOT_MEASURABLE = Errors(*[np.inf] * 4)  # A callable may give NaN just off the solution.


class Estimator:
    """For one solution, up to its time `until`. It makes each part once. All are collective.

    Args:
        precision, enough: The modes' error is resolved down to the first, but only roughly once it
            exceeds the second.
        stream: Each one takes the residual along other paths.
    """

    def __init__(
        self,
        solution: SolutionData,
        precision: float = FINEST,
        stream: int = 0,
        enough: float = POOR_MODES,
    ) -> None:
        self.solution, self._source = solution, solution.require_source("estimate_error")
        self._trajectory, self._times = solution.trajectory, solution.settings.times
        self._until, self._precision, self._stream = solution.until, precision, stream
        self._enough, self._comm = enough, solution.basis.comm
        self._levels = some_levels(last_level(self._times, self._until))

    def measured(self, measure: Callable[["Estimator"], Errors]) -> Errors:
        """A cause's errors, the same on all ranks. They are infinite if its sweeps fail."""
        errors = _NOT_MEASURABLE
        with suppress(*FAILURES), np.errstate(all="ignore"):
            errors = measure(self)
        return self._comm.bcast(errors)

    @cached_property
    def sizes(self) -> Errors:
        """The norms of the fields, which the errors are relative to."""
        norms = over_time(self._times, self._levels, *self._squares[2].T)
        problem, rate = self._source.problem, self.solution.rates[0]
        return self._comm.bcast(floored_sizes(self._trajectory, problem, rate, norms.q, norms.r))

    @cached_property
    def comparison(self) -> Comparison:
        """The sweeps with other settings."""
        return Comparison(self.solution, self.sizes, self._until)

    @cached_property
    def truncation(self) -> Truncation:
        """The comparison of a solution in modes with more modes."""
        is_costly = self._source.problem.has_random_matrices
        effort = Effort(self._precision, *(_NARROW if is_costly else (_DEPTH, _WIDTH)))
        snapshots = _snapshots(self.solution, self._stream)
        with np.errstate(all="ignore"):
            return Truncation.resolved(self.comparison, snapshots, effort, self._enough)

    @cached_property
    def scan(self) -> SourceScan:
        """What the mesh's Gauss points miss of the data."""
        return SourceScan(self.solution.result, self.sizes, _SCANNED_TIMES)

    @cached_property
    def model(self) -> ErrorModel:
        """Which cells the mesh's error comes from."""
        paths = 1 if self._source.problem.is_deterministic else _MODEL_PATHS
        few = Snapshots.along_paths(self._comm, self._trajectory, _MODEL_TIMES, paths, self._stream)
        return ErrorModel(self.comparison, few, self.scan)

    def upper_half(self) -> float:
        """The relative size of the upper half of the modes, which shows how fast they fall off."""
        half = len(self.solution.basis) // 2
        upper = (squares[:, half:].sum(axis=1) for squares in self._squares[:2])
        return max(over_time(self._times, self._levels, *upper).over(self.sizes))

    def terminal_gap(self) -> float:
        """The relative size of what the mesh cannot hold of q_T, as where it misfits a wall."""
        with suppress(NonFiniteError):
            gap = terminal_gap(self._source, self._trajectory)
            return self._comm.bcast(gap / max(self.sizes.q, gap))
        return 0.0

    @cached_property
    def _squares(self) -> tuple[Array, Array, Array]:
        """Mean squares at the levels: of q and r by mode, without liftings; and of both whole."""
        q, r, whole, inner = [], [], [], self._source.span.split[:, : len(self.solution.basis)]
        for j in self._levels:
            states, weights = fresh_states(self._trajectory.law, j)
            alpha, beta = self._trajectory.q[j](states), self._trajectory.r[j](states)
            q.append(np.tensordot(weights, (alpha @ inner) ** 2, 1).sum(axis=0))
            r.append(np.tensordot(weights, (beta @ inner) ** 2, 1).sum(axis=(0, 1)))
            whole.append(weights @ np.c_[row_norms(alpha), row_norms(beta)] ** 2)
        return np.array(q), np.array(r), np.array(whole)


def rough_modes_error(solution: SolutionData, sizes: Errors) -> Errors:
    """The modes' error before the layer at T, if it is some percent. It is cheap. Collective.

    It is infinite if a sweep in more modes diverges.
    """
    comm, until = solution.basis.comm, HORIZON * solution.settings.times[-1]
    snapshots = Snapshots.along_paths(comm, solution.trajectory, _ROUGH_TIMES, _ROUGH_PATHS, 0)
    comparison, errors = Comparison(solution, sizes, until), Errors(0.0, 0.0, 0.0, 0.0)
    with suppress(*FAILURES), np.errstate(all="ignore"):
        truncation = Truncation.resolved(comparison, snapshots, _ROUGH, POOR_MODES)
        errors = _NOT_MEASURABLE if truncation.is_enriched else errors
        errors = truncation.modes_error
    return comm.bcast(errors)


def rough_hidden_source(solution: SolutionData, sizes: Errors) -> HiddenSource | None:
    """Any source that lies between the Gauss points for much of the time. Collective."""
    with suppress(*FAILURES):
        return SourceScan(solution.result, sizes, _ROUGHLY_SCANNED_TIMES).hidden_source()
    return None


def postprocessed(solution: SolutionData, field: FieldName, t: float, state: Array) -> Array:
    """What the modes miss of a field, (components, noises or 1, dofs). Collective."""
    source, own = solution.require_source("postprocess"), solution.trajectory
    if solution.richer is None:
        solution.richer = solution.modes, own
        if solution.settings.space == "modes":
            comparison = Comparison(solution, Estimator(solution).sizes, solution.until)
            truncation = Truncation(comparison, _snapshots(solution, 0), _POSTPROCESSING)
            try:
                richer = truncation.sweep(solution.settings)
            finally:
                source.release()
            rates = None if own.rates is None else richer.source.typical_rates()
            solution.richer = richer.modes, replace(richer.trajectory, rates=rates)
    modes, better = solution.richer
    return (
        better.at(field, t, state[None])[0] @ modes.T
        - own.at(field, t, state[None])[0] @ solution.modes.T
    )


def _snapshots(solution: SolutionData, stream: int) -> Snapshots:
    paths = 1 if solution.require_source("").problem.is_deterministic else _PATHS
    count = int(np.clip(solution.settings.steps, *_TIMES))
    return Snapshots.along_paths(solution.basis.comm, solution.trajectory, count, paths, stream)

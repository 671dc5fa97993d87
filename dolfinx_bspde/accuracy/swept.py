"""What the modes miss, found by a second sweep in more modes.

With a random diffusion, an obstacle or moving boundary values, the error obeys no heat equation.
But the responses to the residual still point to where it lies.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..space.subspace import WIDEST, Subspace, principal
from ..stochastic.trajectory import Trajectory
from ..support.arrays import Array, flatten_rows
from ..support.parallel import total
from ..support.reporting import Stopwatch, withheld
from .discretisation import Discretisation
from .norms import Errors
from .remainder import Remainder
from .residual import Residual
from .solution import SolutionData

_PATHS = 4  # at each time, in turn
_DEPTH = 3  # of the Krylov sequence; the next round's residual is a better guide than a longer one
_FEWEST = 8  # functions in each of its blocks, beside an obstacle
_MARGIN = 0.1  # of the least load that counts: many weaker ones may add up to it
_CAUTION = 4.0  # a few modes more cost less than another round, with its two sweeps
_EXERCISE = 0.25  # the weight of its kink, which is soon smoothed
_TIGHTER = 0.25  # times the rule's tolerance, so that the second sweep's rule adds little


class Richer(NamedTuple):
    """A sweep in more modes, and the coordinates (space, modes) of those."""

    source: Discretisation
    trajectory: Trajectory
    vectors: Array


class SweptRemainder(Remainder):
    """See `Remainder`."""

    @cached_property
    def richer(self) -> Richer:
        """The solution's sweep in all of `space`."""
        solution, basis = self._solution, self._basis
        if len(self.space) == len(basis):
            return Richer(self._source, solution.trajectory, np.eye(len(basis)))
        rates, vectors = self.space.diagonalised()
        modes = basis.adapted(basis.matrices, rates, self.space.functions(vectors))
        source, settings = self._source.in_basis(modes, solution.trajectory), solution.settings
        settings = replace(settings, quadrature_tolerance=_TIGHTER * settings.quadrature_tolerance)
        with withheld():
            run = source.run(settings, Stopwatch())
            trajectory = run.trajectory(run.sweep())
        source.forget_tables()
        return Richer(source, trajectory, vectors)

    @cached_property
    def whole(self) -> Array:
        """With dates, what the exercise adds at the nearest follows as more components."""
        (source, trajectory, vectors), snapshots = self.richer, self.snapshots
        whole = self.at_snapshots(trajectory)
        if trajectory.raised:
            pairs = zip(self._nearest_dates, snapshots.states, strict=True)
            added = [
                snapshots.mixed((trajectory.raised[j]["q"] - trajectory.q[j])(x)) for j, x in pairs
            ]
            whole = np.concatenate([whole, _EXERCISE * np.array(added)], axis=2)
        return whole @ source.span.split[:, : len(vectors)] @ vectors.T

    @cached_property
    def missed(self) -> Array:
        own = self._inner(self.at_snapshots(self._solution.trajectory))
        missed = self.whole[:, :, : self._problem.components].copy()
        if len(self.space) == len(self.rates):
            return 0 * missed
        missed[..., : len(self.rates)] -= own + self.quadrature
        return missed

    @cached_property
    def fed_back(self) -> Array:
        """Nothing more, as the second sweep has it."""
        return 0 * self.quadrature

    @property
    def unexplained(self) -> float:
        return 0.0

    @property
    def is_compressible(self) -> bool:
        return not self._problem.is_american

    def solved_in(self, rates: Array, vectors: Array) -> Array:
        """About Galerkin's solution: the best fit, its error magnified as the present one is."""
        return self.whole + self._magnification * self._misfit(vectors)

    @cached_property
    def space(self) -> Subspace:
        basis, elements, least = self._basis, self._source.elements, self._precision
        # Beside an obstacle, even a weak function may free q from a ripple that lifts it.
        most = WIDEST if self.is_compressible else max(len(basis) // _DEPTH, _FEWEST)
        space, terminal = self._with_terminal(self._lasting if self.is_compressible else 1.0)
        modes, strongest = basis.modes[basis.matrices.free], terminal[:, :0]
        for loads in self._residuals():
            loads = np.c_[strongest, loads - basis.dual_modes @ total(self._comm, modes.T @ loads)]
            gram = (loads.T / basis.matrices.mass_diagonal) @ loads
            axes, strengths = principal(self._comm, gram, _MARGIN * least / self._memory)
            strongest = loads @ (axes * strengths)
        loads = np.c_[terminal, (1 + elements.shift * self._memory) * strongest]
        if loads.shape[1]:
            space.add_responses(elements.solver, elements.shift, loads, least, _DEPTH, most)
        return space

    def of(self, solution: SolutionData) -> "SweptRemainder":
        """The same for another solution of this problem."""
        return SweptRemainder(solution, self.snapshots, self._scales, self._precision, self.until)

    def _misfit(self, vectors: Array) -> Array:
        return self.whole @ vectors @ vectors.T - self.whole

    @cached_property
    def _magnification(self) -> float:
        sizes, norms = Errors(*self._scales[[-1, -1, 0, 0], [0, -1, 0, -1]]), self.snapshots.norms
        best = self._misfit(np.eye(len(self.space), len(self.rates)))
        least, seen = (max(norms(errors, self.until).over(sizes)) for errors in (best, self.missed))
        return _CAUTION * max(seen / (least + 1e-300), 1.0)

    def at_snapshots(self, trajectory: Trajectory) -> Array:
        """The coefficients of q, by one formula for both sweeps; at a date, just after it."""
        snapshots, alike = self.snapshots, replace(trajectory, raised={}, rates=None)
        pairs = zip(snapshots.times.tolist(), snapshots.states, strict=True)
        return np.array([snapshots.mixed(alike.at("q", t, states)) for t, states in pairs])

    @cached_property
    def _nearest_dates(self) -> list[int]:
        """For each of the snapshots' times, the index of a date or a jump; -1 if none."""
        dates, times = np.array([*self._solution.trajectory.raised]), self._solution.settings.times
        if not len(dates):
            return [-1] * len(self.snapshots.times)
        return dates[abs(times[dates] - self.snapshots.times[:, None]).argmin(axis=1)].tolist()

    def _residuals(self) -> Iterator[Array]:
        """Loads (free, count) at the solution's times next to the snapshots', in relative sizes."""
        snapshots, solution, elements = self.snapshots, self._solution, self._source.elements
        residual = Residual(solution)
        factors, count = snapshots.shares / self._scales, len(snapshots.is_r)
        stride = max(count // (2 * _PATHS), 1)
        times = snapshots.times[: snapshots.driven]
        for k, j in enumerate(
            (np.searchsorted(solution.settings.times, times, "right") - 1).tolist()
        ):
            kinds = np.arange(k % stride, count, stride)
            rows = np.flatnonzero(snapshots.mix[:, kinds].any(axis=1))
            mix = snapshots.mix[np.ix_(rows, kinds)] * factors[k, kinds] * np.sqrt(stride)
            states = snapshots.states[k, rows]
            parts = [residual.of_equation(j, states)]
            if elements.boundary and elements.boundary.moves:
                parts.append(elements.shift * residual.of_boundary(j, states))
            if self._nearest_dates[k] in solution.held:
                parts.append(elements.shift * residual.of_exercise(self._nearest_dates[k], states))
            yield np.hstack([flatten_rows(np.moveaxis(loads, 1, -1) @ mix) for loads in parts])

"""The solution of a problem, as DOLFINx functions."""

import numpy as np
from numpy.typing import ArrayLike

from ..accuracy.estimate import ErrorEstimate
from ..accuracy.estimator import Estimator, postprocessed
from ..accuracy.norms import thinned
from ..accuracy.solution import SolutionData
from ..stochastic.cubature import Cubature
from ..stochastic.trajectory import FieldName, locate
from ..storage.documents import save_solution
from ..storage.paraview import write_series
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.files import FileName, as_path
from ..support.parallel import require_same, single_threaded
from ..support.reporting import warn
from ..support.validation import finite_array, integer, one_of, partition
from .basis import Eigenbasis
from .fields import as_functions, labelled, output_times, warn_if_outside
from .types import Field

_CHANCE_STATES = 15  # even quantiles of the law
_UNSUPPORTED = 0.01  # of a variance; the extrapolated fit may hide several times as much


class Solution:
    """The fields q and r at any time and state. Made by `solve`.

    Every method is collective. A field is a `Function`; with several components or noises it is a
    list, and with both r[component][noise]. Between two times of the partition, fields are
    interpolated: linearly for Euler, and to a higher order for the exponential scheme.

    Attributes:
        times: The partition, from 0 to T.
        basis: The modes, with any that `adapt` added. It can be given to another solve.
        settings: The `steps`, `samples`, `seed`, `scheme`, `regression`, `quadrature` and
            `quadrature_tolerance` that were used.
        quadrature_points: The number of points of the rule that ended the sweep.
        missed_variance: The share of the terminal value's variance that `WienerChaos` misses.
        timings: Seconds that each stage of the solve took.
    """

    def __init__(self, data: SolutionData, basis: Eigenbasis) -> None:
        self.basis, self.settings, self.times = basis, data.settings, data.settings.times
        self.times.flags.writeable = False
        self.quadrature_points, self.missed_variance = data.quadrature_points, data.missed_variance
        self.timings = data.timings
        self._data, self._trajectory, self._comm = data, data.trajectory, data.basis.comm

    def __str__(self) -> str:
        settings, highest = self.settings, self.basis.eigenvalues[-1]
        seconds = ", ".join(f"{stage} {time:.2f}" for stage, time in self.timings.items())
        return (
            f"{self.basis}\n"
            f"{settings.steps} {settings.scheme} steps to T = {self.times[-1]:g},"
            f" lambda_n^2 h = {highest**2 * np.diff(self.times).max():.3g}\n"
            f"{settings.samples} samples, {settings.regression},"
            f" {self.quadrature_points} quadrature points\n"
            f"{self._describe_check()}"
            f"seconds: {seconds}"
        )

    def q(self, t: float, state: ArrayLike | None = None, *, postprocess: bool = False) -> Field:
        """The field q at time t and a state, by default the initial one.

        `postprocess` adds the part outside the span of the modes, by finite-element solves.
        """
        return as_functions(self.basis.V, "q", self._field("q", t, state, postprocess))

    def r(self, t: float, state: ArrayLike | None = None, *, postprocess: bool = False) -> Field:
        """The field r, likewise."""
        return as_functions(self.basis.V, "r", self._field("r", t, state, postprocess))

    def mean(self, field: str, t: float) -> Field:
        """The mean of "q" or "r" at time t, under the state's law."""
        return as_functions(self.basis.V, f"{field}_mean", self._statistics(field, t)[0])

    def std(self, field: str, t: float) -> Field:
        """The standard deviation of "q" or "r" at time t, at each node."""
        return as_functions(self.basis.V, f"{field}_std", self._statistics(field, t, True)[1])

    def exercise_region(self, t: float, state: ArrayLike | None = None) -> Field:
        """1 at the nodes where q is held at the obstacle, and 0 at the others.

        Between two times of the partition it is that of the earlier; between dates, it is empty.
        """
        dofs = self._exercised(t, self._checked_state(t, state)[None])[0]
        return as_functions(self.basis.V, "exercise", dofs)

    def path(
        self, *, seed: int = 0, w: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> "SamplePath":
        """The solution along a random path, or along the Brownian path that you give.

        Args:
            seed: Selects the random path.
            w: Your path, (K,) or (K, noises), starting at 0. It is linear between its times.
            times: Its K times, from 0 to T; by default the solution's.
        """
        law = self._trajectory.law
        if w is None:
            return SamplePath(self, law.sample(integer("seed", seed, minimum=0)))
        times = self.times if times is None else partition(times, self.times[-1], "times")
        values, noises = finite_array("w", w), self._trajectory.r[0].shape[1]
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != (len(times), noises):
            raise InputError(
                f"w must have shape {(len(times), noises)}: a row for each of its times and a"
                f" column for each noise. It has shape {values.shape}."
            )
        if values[0].any():
            raise InputError(f"w must start at 0, not at {values[0]}.")
        require_same(self._comm, "w", values)
        return SamplePath(self, law.follow(times, values))

    def write(self, path: FileName, *, paths: int = 2, times: ArrayLike | None = None) -> None:
        """Write a `.pvd` or `.xdmf` time series for ParaView.

        It holds `q_mean`, `q_std`, `r_mean`, `r_std`, and `q_path_k` and `r_path_k` along
        `path(seed=k)` for each k below `paths`. With an obstacle, `exercise_mean` is the chance of
        being in the exercise region, and `exercise_path_k` that region. `times` defaults to the
        whole partition.
        """
        samples = [self.path(seed=k) for k in range(integer("paths", paths, minimum=0))]
        times = output_times(self.times, times)

        def frame(t: float) -> dict[str, Array]:
            fields: dict[str, Array] = {}
            for name in "qr":
                mean, std = self._statistics(name, t, checked=t == times[-1])
                fields |= labelled(name, "mean", mean) | labelled(name, "std", std)
                for k, sample in enumerate(samples):
                    fields |= labelled(name, f"path_{k}", self._field(name, t, sample.state(t)))
            if self._data.exercise is not None:
                states, weights = self._law_at(t, _CHANCE_STATES)
                pairs = zip(states, weights, strict=True)
                chance = np.sum([p * self._exercised(t, x[None])[0] for x, p in pairs], axis=0)
                fields |= labelled("exercise", "mean", chance)
                for k, sample in enumerate(samples):
                    region = self._exercised(t, sample.state(t)[None])[0]
                    fields |= labelled("exercise", f"path_{k}", region)
            return fields

        with single_threaded():
            write_series(path, self.basis.V, ((float(t), frame(t)) for t in times))

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the relative errors of q and r, by cause. It costs about two solves."""
        data = self._data
        if data.estimate is None:
            with single_threaded():
                data.estimate = Estimator(data).estimate(data.known)
            data.require_source("estimate_error").release()
        return data.estimate

    def save(self, path: FileName) -> None:
        """Store the solution with its basis and mesh in one HDF5 file, for `load`."""
        save_solution(as_path(path), self._data)

    def _describe_check(self) -> str:
        if (check := self._data.check) is None:
            return ""
        q, r = check.total().by_field()
        line = f"self-check: errors of about {q:.1e} in q and {r:.1e} in r\n"
        if (errors := self._data.estimate or check).has_layer or (errors := check).has_layer:
            line += f"the terminal value is rough: errors hold up to 15T/16 = {errors.until:g}\n"
        return line

    def _checked_state(self, t: float, state: ArrayLike | None) -> Array:
        initial = self._trajectory.law.initial
        values = initial if state is None else finite_array("state", state).ravel()
        if values.shape != initial.shape:
            raise InputError(f"state must have {len(initial)} entries, not {len(values)}.")
        fits, check = [self._trajectory.q[j] for j, _ in locate(self.times, t)], self._data.check
        misfit = 0.0 if check is None else check.parts["regression"].q
        warn_if_outside(self._comm, fits, t, values, misfit)
        return values

    def _field(
        self, field: str, t: float, state: ArrayLike | None, postprocess: bool = False
    ) -> Array:
        """Degrees of freedom, (components[, noises], dofs)."""
        states = self._checked_state(t, state)[None]
        dofs = self._trajectory.at(_field_name(field), t, states)[0] @ self._data.modes.T
        if postprocess:
            with single_threaded():
                missed = postprocessed(self._data, _field_name(field), float(t), states[0])
            dofs += missed.reshape(dofs.shape)
        if field == "q" and self._data.exercise is not None:
            dofs = self._data.exercise.corrected(dofs, self._data.modes, t, states)
        return dofs

    def _exercised(self, t: float, states: Array) -> Array:
        if self._data.exercise is None:
            raise InputError("The problem has no obstacle, and so no exercise region.")
        return self._data.exercise(self._data.modes, t, states).astype(float)

    def _law_at(self, t: float, count: int) -> Cubature:
        states, weights = thinned(
            self._trajectory.law.points(locate(self.times, t)[0][0]), count, 0
        )
        return states, weights / weights.sum()

    def _statistics(self, field: str, t: float, checked: bool = False) -> tuple[Array, Array]:
        mean, spreads = self._trajectory.moments(_field_name(field), t)
        if checked and self._trajectory.unsupported(_field_name(field), t, mean) > _UNSUPPORTED:
            warn(
                self._comm,
                f"The deviation of {field} at t = {t:.6g} comes in part from states beyond the"
                " samples, and may be too small. Its tail is too heavy for this statistic.",
            )
        modes = self._data.modes.T
        variance = sum(weight * np.sum((d @ modes) ** 2, axis=0) for weight, d in spreads)
        return mean @ modes, np.sqrt(np.maximum(variance, 0))


def _field_name(field: str) -> FieldName:
    return "q" if one_of("field", field, ("q", "r")) == "q" else "r"


class SamplePath:
    """The solution along one path of the state. Made by `Solution.path`.

    Attributes:
        times: The solution's times.
        states: The state at each, (times, dim).
    """

    def __init__(self, solution: Solution, states: Array) -> None:
        self.times, self.states, self._solution = solution.times, states, solution

    def state(self, t: float) -> Array:
        """The state at time t."""
        return np.sum([weight * self.states[j] for j, weight in locate(self.times, t)], axis=0)

    def q(self, t: float) -> Field:
        """The field q at time t."""
        return self._solution.q(t, self.state(t))

    def r(self, t: float) -> Field:
        """The field r at time t."""
        return self._solution.r(t, self.state(t))

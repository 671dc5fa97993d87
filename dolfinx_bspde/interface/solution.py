"""The solution of a problem, as DOLFINx functions."""

import os
from typing import Any

import numpy as np

from ..accuracy.discretisation import Discretisation
from ..accuracy.estimate import ErrorEstimate, Estimator
from ..accuracy.remainder import Remainder
from ..backward.run import Run, Trajectory
from ..backward.settings import Settings
from ..space.rule import Rule
from ..stochastic.fit import Fit
from ..storage.archive import writing
from ..storage.paraview import write_series
from ..storage.sweep import write_fits, write_law, write_settings
from ..support.arrays import Array, flatten_rows
from ..support.errors import InputError
from ..support.files import as_path
from ..support.parallel import require_same, single_threaded
from ..support.validation import finite_array, integer, one_of, partition
from .basis import Eigenbasis
from .fields import as_functions, interpolate, labelled, locate, output_times, warn_if_outside


class Solution:
    """The fields q and r at any time and state. Made by `solve`.

    Every method is collective. A field is a `Function`; with several components or noises it is a
    list, and with both r[component][noise]. Between two times of the partition, fields and their
    variances are interpolated linearly.

    Attributes:
        times: The partition, from 0 to T.
        basis: The eigenbasis.
        settings: The `steps`, `samples`, `seed`, `scheme`, `regression`, `quadrature` and
            `quadrature_tolerance` that were used.
        quadrature_points: The number of points of the rule that ended the sweep.
        missed_variance: The share of the terminal value's variance that `WienerChaos` misses.
        timings: Seconds that each stage of the solve took.
    """

    def __init__(
        self, basis: Eigenbasis, trajectory: Trajectory, settings: Settings, lifting: Array | None
    ) -> None:
        self.basis, self.settings = basis, settings
        self.times = settings.times
        self.times.flags.writeable = False
        self.quadrature_points = 0
        self.missed_variance = 0.0
        self.timings: dict[str, float] = {}
        self._trajectory, self._lifting, self._comm = trajectory, lifting, basis._comm
        # What only a solution that was computed, not loaded, has.
        self._source: Discretisation | None = None
        self._reduced_rule: Rule | None = None
        self._estimate: ErrorEstimate | None = None

    @classmethod
    def _of(cls, source: Discretisation, run: Run, trajectory: Trajectory) -> "Solution":
        solution = cls(source.basis, trajectory, run.settings, source.lifting)
        solution._source, solution.timings = source, run.watch.seconds
        solution.missed_variance = run.terminal.missed_variance
        solution.quadrature_points = run.quadrature.points
        if run.quadrature.reduced:
            solution._reduced_rule = run.quadrature.rule
            solution.quadrature_points = len(run.quadrature.rule)
        return solution

    def __str__(self) -> str:
        settings, highest = self.settings, self.basis.eigenvalues[-1]
        seconds = ", ".join(f"{stage} {time:.2f}" for stage, time in self.timings.items())
        return (
            f"{self.basis}\n"
            f"{settings.steps} {settings.scheme} steps to T = {self.times[-1]:g},"
            f" lambda_n^2 h = {highest**2 * np.diff(self.times).max():.3g}\n"
            f"{settings.samples} samples, {settings.regression},"
            f" {self.quadrature_points} quadrature points\n"
            f"seconds: {seconds}"
        )

    def q(self, t: float, state: Any = None, *, postprocess: bool = False) -> Any:
        """The field q at time t and a state, by default the initial one.

        `postprocess` adds the part outside the span of the modes, by a finite-element solve.
        """
        return as_functions(self.basis.V, "q", self._field("q", t, state, postprocess))

    def r(self, t: float, state: Any = None, *, postprocess: bool = False) -> Any:
        """The field r, likewise."""
        return as_functions(self.basis.V, "r", self._field("r", t, state, postprocess))

    def mean(self, field: str, t: float) -> Any:
        """The mean of "q" or "r" at time t, under the state's law."""
        return as_functions(self.basis.V, f"{field}_mean", self._statistics(field, t)[0])

    def std(self, field: str, t: float) -> Any:
        """The standard deviation of "q" or "r" at time t, at each node."""
        return as_functions(self.basis.V, f"{field}_std", self._statistics(field, t)[1])

    def path(self, *, seed: int = 0, w: Any = None, times: Any = None) -> "SamplePath":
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

    def write(self, path: str | os.PathLike[str], *, paths: int = 2, times: Any = None) -> None:
        """Write a `.pvd` or `.xdmf` time series for ParaView.

        It holds `q_mean`, `q_std`, `r_mean`, `r_std`, and `q_path_k` and `r_path_k` along
        `path(seed=k)` for each k below `paths`. `times` defaults to the whole partition.
        """
        samples = [self.path(seed=k) for k in range(integer("paths", paths, minimum=0))]
        times = output_times(self.times, times)

        def frame(t: float) -> dict[str, Array]:
            fields: dict[str, Array] = {}
            for name in "qr":
                mean, std = self._statistics(name, t)
                fields |= labelled(name, "mean", mean) | labelled(name, "std", std)
                for k, sample in enumerate(samples):
                    fields |= labelled(name, f"path_{k}", self._field(name, t, sample.state(t)))
            return fields

        with single_threaded():
            write_series(path, self.basis.V, ((float(t), frame(t)) for t in times))

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the relative errors of q and r, by cause. It costs about two solves."""
        if self._estimate is None:
            source = self._require_source("estimate_error")
            with single_threaded():
                self._estimate = self._estimator().estimate(self.missed_variance, {})
            source.release()
        return self._estimate

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the solution with its basis and mesh in one HDF5 file, for `load`."""
        with writing(self._comm, as_path(path), "solution") as writer:
            self.basis._store(writer)
            write_settings(writer, self.settings)
            write_law(writer, self._trajectory.law)
            write_fits(writer, "fits", q=self._trajectory.q, r=self._trajectory.r)
            if self._lifting is not None:
                writer.rows("lifting", self._lifting[: self.basis.V.dofmap.index_map.size_local])
            writer.attributes("timings", **self.timings)
            writer.attributes(
                "/", quadrature_points=self.quadrature_points, missed_variance=self.missed_variance
            )

    def _require_source(self, action: str) -> Discretisation:
        if self._source is None:
            raise InputError(
                f"{action} needs the problem's callables, which a loaded solution does not have."
                " Call it before saving."
            )
        return self._source

    def _estimator(self) -> Estimator:
        source = self._require_source("estimate_error")
        return Estimator(source, self._trajectory, self.settings, self._reduced_rule)

    def _fits(self, field: str) -> list[Fit]:
        return getattr(self._trajectory, one_of("field", field, ("q", "r")))

    def _checked_state(self, t: float, state: Any) -> Array:
        initial = self._trajectory.law.initial
        values = initial if state is None else finite_array("state", state).ravel()
        if values.shape != initial.shape:
            raise InputError(f"state must have {len(initial)} entries, not {len(values)}.")
        charts = [self._trajectory.q[j].chart for j, _ in locate(self.times, t)]
        warn_if_outside(self._comm, charts, t, values)
        return values

    def _field(self, field: str, t: float, state: Any, postprocess: bool = False) -> Array:
        """Degrees of freedom, (components[, noises], dofs)."""
        states = self._checked_state(t, state)[None]
        dofs = self._dofs(field, interpolate(self._fits(field), self.times, t, states)[0])
        if postprocess:
            with single_threaded():
                remainder = Remainder(self._require_source("postprocess"), self._trajectory)
                rest = getattr(remainder, field)(float(t), states)
            columns = flatten_rows(np.moveaxis(rest, -1, 0))
            dofs += self.basis._matrices.extend(columns).T.reshape(dofs.shape)
        return dofs

    def _dofs(self, field: str, coefficients: Array) -> Array:
        dofs = coefficients @ self.basis._modes.T
        return dofs if field == "r" or self._lifting is None else dofs + self._lifting.T

    def _statistics(self, field: str, t: float) -> tuple[Array, Array]:
        modes, means, variances = self.basis._modes.T, [], []
        for j, weight in locate(self.times, t):
            mean, deviations = self._fits(field)[j].moments(*self._trajectory.law.points(j))
            means.append(weight * mean)
            variances.append(weight * np.sum((deviations @ modes) ** 2, axis=0))
        return self._dofs(field, np.sum(means, axis=0)), np.sqrt(np.sum(variances, axis=0))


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

    def q(self, t: float) -> Any:
        """The field q at time t."""
        return self._solution.q(t, self.state(t))

    def r(self, t: float) -> Any:
        """The field r at time t."""
        return self._solution.r(t, self.state(t))

"""Saves a sweep's progress, and resumes it on any number of ranks."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy.linalg import orthogonal_procrustes

from ..accuracy.norms import NORM_STATES, thinned
from ..backward.kernel import project_shared
from ..backward.run import Run
from ..backward.scheme import Fits
from ..backward.settings import Settings
from ..backward.sweep import Progress
from ..space.basis import BasisData
from ..space.orientation import signature
from ..space.rule import Rule
from ..stochastic.fit import Fit
from ..support.arrays import Array
from ..support.errors import CheckpointError, TerminatedError
from ..support.files import prepare_output
from ..support.parallel import anywhere, on_root
from ..support.reporting import info
from .archive import reading, writing
from .quadrature import StoredQuadrature, write_quadrature
from .space import read_modes, write_modes
from .sweep import read_fits, read_settings, write_fits, write_settings

_SAME = 1e-6  # other ranks and another eigensolve change the numbers by less
_SIMILAR = 0.02  # two discretisations of one problem differ by less
_MOST_PROBES = 256  # times at which the driver is recorded, each by the full rule
_WORK_RATIO = 50  # work between two saves over the time of one, so that they cost 2%
_RISKED_SHARE = 0.05  # of the time so far may pass unsaved,
_LONGEST_INTERVAL = 600  # up to this many seconds
_SHORTEST_INTERVAL = 0.5  # seconds


class Checkpoint:
    """The checkpoint file of one call of `solve`.

    Callables cannot be compared, so a problem is known by its numbers: the terminal fit, a path of
    the state, and the driver at the times that are done.

    Attributes:
        stored: The settings of the sweep in the file, if there is one.
        adapted: That sweep's modes, if they are not the given ones.
    """

    def __init__(
        self,
        path: Path,
        basis: BasisData,
        tol: float | None,
        settings: Settings,
        given: set[str],
        adapts: bool,
    ) -> None:
        self.path, self._basis, self._comm, self._tol = path, basis, basis.comm, tol or 0.0
        prepare_output(self._comm, path)
        self._signature, self._swept = _signature(basis), basis
        self._direction = self._signature[0]
        self.adapted: BasisData | None = None
        self._given = given if tol else given | {"scheme"}
        self._probes: dict[int, Array] = {}
        self.stored: Settings | None = None
        if on_root(self._comm, path.exists):
            with reading(self._comm, path, ("checkpoint",)) as reader, reader.guarded() as file:
                self.stored = read_settings(file)
                self._require(file.attrs["tol"] == self._tol, "setting (tol)")
                self._require_settings(file, settings)
                self._require_close(file["eigenvalues"][()], basis.eigenvalues, "basis")
                # Another run may have turned the modes within a multiple eigenvalue's space.
                self._turn, _ = orthogonal_procrustes(file["signature"][()], self._signature)
                self._require_close(file["signature"][()] @ self._turn, self._signature, "basis")
                is_adapted = "adapted" in file
                self._require(adapts or not is_adapted, "setting (adapt)")
            if is_adapted:
                self._read_adapted()

    def _read_adapted(self) -> None:
        with reading(self._comm, self.path, ("checkpoint",)) as reader:
            self.adapted = read_modes(reader, "adapted", self._basis)
            direction, self._turn = _signature(self.adapted)[0], np.eye(len(self.adapted))
            with reader.guarded() as file:
                self._require_close(
                    file["adapted/direction"][()], direction, "order of the mesh's cells"
                )

    def _require_settings(self, file: h5py.File, settings: Settings) -> None:
        """What the user fixes now, or fixed then, must be as stored. The rest was the search's."""
        for name in sorted(self._given | set(file.attrs.get("given", "").split())):
            is_same = np.array_equal(getattr(settings, name), getattr(self.stored, name))
            self._require(is_same, f"setting ({name.replace('times', 'steps')})")

    def sweep(self, run: Run, rule: Rule | None, basis: BasisData) -> Progress:
        """Take up the stored sweep or else start the run, and sweep on to 0, saving on the way."""
        self._probes = {}
        if basis is not self._swept:
            self._swept, self._direction = basis, _signature(basis)[0]
        with _catching_termination() as terminated:
            state = self._resume(run) if self.stored else run.start(rule)
            began = time.monotonic()
            due = began if self.stored else self._save(run, state, began)
            self.stored = None
            try:
                for _ in run.advance(state):
                    if anywhere(self._comm, terminated) and state.j > 0:
                        raise TerminatedError(
                            f"Stopped by SIGTERM at t = {run.levels.process.times[state.j]:.6g}."
                            f" The progress is saved in {self.path}; make the same call to resume."
                        )
                    if anywhere(self._comm, time.monotonic() > due) or state.j == 0:
                        due = self._save(run, state, began)
            except TerminatedError:
                self._save(run, state, began)
                raise
            except Exception:
                with suppress(Exception):  # the first error is the one to report
                    self._save(run, state, began)
                raise
        if anywhere(self._comm, terminated):
            raise TerminatedError(
                f"Stopped by SIGTERM. The finished sweep is saved in {self.path}."
            )
        return state

    def _save(self, run: Run, state: Progress, began: float) -> float:
        """Save, and return when to do so next: saving takes about 2% of the time at most."""
        with run.watch.stage("checkpoint"):
            stride = -(-run.settings.steps // _MOST_PROBES)
            for k in range(0, len(state.q), stride):
                if k not in self._probes:
                    self._probes[k] = self._probe(run, state, k)
            start = time.monotonic()
            with writing(self._comm, self.path, "checkpoint") as writer:
                writer.attributes("/", tol=self._tol, j=state.j, scale=state.scale)
                writer.attributes("/", given=" ".join(sorted(self._given)))
                write_settings(writer, run.settings)
                writer.array("eigenvalues", self._basis.eigenvalues)
                writer.array("signature", self._signature)
                if self._swept is not self._basis:
                    write_modes(writer, "adapted", self._swept)
                    writer.array("adapted/direction", self._direction)
                writer.array("path", run.law.sample(0))
                writer.array("probes/levels", np.array(list(self._probes)))
                writer.array("probes/values", np.array(list(self._probes.values())))
                write_fits(writer, "done", q=state.q, r=state.r)
                history = zip(*(state.history[j] for j in sorted(state.history)), strict=True)
                write_fits(writer, "latest", **dict(zip(Fits._fields, history, strict=True)))
                write_quadrature(writer, run.quadrature)
        now = time.monotonic()
        return now + max(
            _SHORTEST_INTERVAL,
            _WORK_RATIO * (now - start),
            min(_RISKED_SHARE * (now - began), _LONGEST_INTERVAL),
        )

    def _resume(self, run: Run) -> Progress:
        def turned(fit: Fit) -> Fit:
            return replace(fit, coefficients=fit.coefficients @ self._turn)

        regression = run.settings.regression
        with reading(self._comm, self.path, ("checkpoint",)) as reader, reader.guarded() as file:
            q, r = (list(map(turned, s)) for s in read_fits(file["done"], regression, "q", "r"))
            series = zip(*read_fits(file["latest"], regression, *Fits._fields), strict=True)
            j, version = int(file.attrs["j"]), int(file.attrs["version"])
            history = {j + k: Fits(*map(turned, fits)) for k, fits in enumerate(series)}
            state = Progress(j, float(file.attrs["scale"]), q, r, history)
            values = file["probes/values"][()] @ self._turn
            self._probes = dict(zip(file["probes/levels"][()].tolist(), values, strict=True))
            path, rule = file["path"][()], StoredQuadrature(file["quadrature"], self._turn)
        # Version 1 stepped and sampled a simulated state differently.
        same = _SAME if version > 1 or not run.problem.state.is_simulated else _SIMILAR
        states, _ = thinned(run.law.typical(run.settings.steps), NORM_STATES, 0)
        terminals = q[0](states), run.terminal.fits.q(states)
        self._require_close(path, run.law.sample(0), "problem (its state)", same)
        self._require_close(*terminals, "problem (its terminal value)", same)
        now = np.array([self._probe(run, state, k) for k in self._probes])
        self._require_close(values, now, "problem (its driver)", same)
        rule.restore(run)
        info(
            self._comm, f"Resuming from {self.path} at t = {run.levels.process.times[state.j]:.6g}."
        )
        return state

    def _probe(self, run: Run, state: Progress, k: int) -> Array:
        """The driver k output times before T: at the solution along a path, and off it."""
        problem, j = run.problem, run.settings.steps - max(k, 1)  # it is never asked at T
        if problem.driver is None:
            return np.zeros((0, len(self._swept)))
        states, _ = thinned(run.law.typical(j), 2, j)
        q, r = state.q[k](states), state.r[k](states)
        direction = self._direction / np.linalg.norm(self._direction)
        offset = 0.1 * (np.linalg.norm(q[1]) or 1.0) * direction
        q[1] += offset
        r[1] += offset
        t = float(run.settings.times[j])
        values = project_shared(run.tables.full, problem.call(problem.driver, t, states, q=q, r=r))
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def _require_close(self, stored: Array, current: Array, what: str, same: float = _SAME) -> None:
        alike = stored.shape == current.shape
        self._require(
            alike and np.linalg.norm(stored - current) <= same * np.linalg.norm(stored), what
        )

    def _require(self, same: object, what: str) -> None:
        if not same:
            raise CheckpointError(
                f"The checkpoint {self.path} belongs to another {what}, and is left as it is."
                " Delete it, or choose another path."
            )


def _signature(basis: BasisData) -> Array:
    return signature(basis.V, basis.modes, len(basis) + 8)


@contextmanager
def _catching_termination() -> Iterator[list[int]]:
    """A list that SIGTERM fills. Only the main thread can catch signals."""
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: caught.append(number))
    try:
        yield caught
    finally:
        # None stands for a handler set outside Python, such as PETSc's.
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

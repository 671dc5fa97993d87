"""Saves a sweep's progress, and resumes it on any number of ranks."""

import hashlib
import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy.linalg import block_diag, orthogonal_procrustes

from ..accuracy.norms import NORM_STATES, thinned
from ..backward.kernel import evaluate, project_shared
from ..backward.run import Run
from ..backward.scheme import Fits
from ..backward.settings import Settings
from ..backward.sweep import Progress
from ..space.basis import BasisData
from ..space.orientation import signature
from ..space.rule import Rule
from ..stochastic.fit import Fit
from ..stochastic.protocols import Regression
from ..support.arrays import Array, row_norms
from ..support.errors import CheckpointError, TerminatedError
from ..support.files import prepare_output
from ..support.parallel import anywhere, on_root, total
from ..support.reporting import info
from ..support.signals import handling
from .archive import Writer, reading, writing
from .quadrature import StoredQuadrature, write_quadrature
from .space import read_modes, write_modes
from .sweep import (
    read_fits,
    read_settings,
    read_some_fits,
    with_lifting,
    write_fits,
    write_settings,
    write_some_fits,
)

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
        self._signals: list[int] = []
        self.path, self._basis, self._comm, self._tol = path, basis, basis.comm, tol or 0.0
        prepare_output(self._comm, path)
        self._signature, self._swept = _signature(basis), basis
        self._direction = self._signature[0]
        self.adapted: BasisData | None = None
        self._given = given if tol else given | {"scheme"}
        self._probes: dict[int, Array] = {}
        self._terms: dict[int, Array] = {}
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

    def listening(self) -> AbstractContextManager[None]:
        """SIGUSR1 is an early warning, so between two sweeps it can wait for the next."""
        return handling(self._note, signal.SIGUSR1)

    def _note(self, number: int, _: object) -> None:
        self._signals.append(number)

    def _signal(self) -> str:
        return signal.Signals(self._comm.allreduce(max(self._signals, default=0), op=max)).name

    def sweep(self, run: Run, rule: Rule | None, basis: BasisData) -> Progress:
        """Take up the stored sweep or else start the run, and sweep on to 0, saving on the way."""
        self._probes, self._terms = {}, {}
        if basis is not self._swept:
            self._swept, self._direction = basis, _signature(basis)[0]
        # Alone, Ctrl-C is Python's exception, as a notebook expects.
        with handling(self._note, signal.SIGTERM, *[signal.SIGINT] * (self._comm.size > 1)):
            state = self._resume(run) if self.stored else run.start(rule)
            began = time.monotonic()
            due = began if self.stored else self._save(run, state, began)
            self.stored = None
            try:
                for _ in run.advance(state):
                    if anywhere(self._comm, self._signals) and state.j > 0:
                        raise TerminatedError(
                            f"Stopped by {self._signal()} at t ="
                            f" {run.levels.process.times[state.j]:.6g}."
                            f" The progress is saved in {self.path}; make the same call to resume."
                        )
                    if anywhere(self._comm, time.monotonic() > due) or state.j == 0:
                        due = self._save(run, state, began)
            except TerminatedError:
                self._save(run, state, began)
                raise
            except (Exception, KeyboardInterrupt):
                with suppress(Exception):  # the first error is the one to report
                    self._save(run, state, began)
                raise
        if anywhere(self._comm, self._signals):
            raise TerminatedError(
                f"Stopped by {self._signal()}. The finished sweep is saved in {self.path}."
            )
        return state

    def _save(self, run: Run, state: Progress, began: float) -> float:
        """Save, and return when to do so next: saving takes about 2% of the time at most."""
        with run.watch.stage("checkpoint"):
            stride = -(-run.settings.steps // _MOST_PROBES)
            for k in range(0, len(state.q), stride):
                if k not in self._probes:
                    self._probes[k], self._terms[k] = self._probe(run, state, k), _terms_at(run, k)
            start = time.monotonic()
            with writing(self._comm, self.path, "checkpoint") as writer:
                writer.attributes("/", tol=self._tol, j=state.j, scale=state.scale)
                writer.attributes("/", dates=_dates(run), given=" ".join(sorted(self._given)))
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
                _write_history(writer, state.history)
                if self._terms:
                    writer.array("probes/terms", np.array(list(self._terms.values())))
                write_quadrature(writer, run.quadrature)
        now = time.monotonic()
        return now + max(
            _SHORTEST_INTERVAL,
            _WORK_RATIO * (now - start),
            min(_RISKED_SHARE * (now - began), _LONGEST_INTERVAL),
        )

    def _resume(self, run: Run) -> Progress:
        n, size, regression = run.system.n, len(run.tables.rates), run.settings.regression
        with reading(self._comm, self.path, ("checkpoint",)) as reader:
            version = int(reader.file.attrs["version"])
            # Version 1 held q less its lifting, which could not move, and no boundary modes.
            turn = block_diag(self._turn, np.eye(size - n))[: n if version == 1 else None]
            lifting = run.system.lifting(0.0, run.law.initial[None])[0] * (version == 1)

            def turned(name: str, fit: Fit) -> Fit:
                self._require(fit.shape[-1] == len(turn), "problem (its boundary values)")
                fit = replace(fit, coefficients=fit.coefficients @ turn)
                return with_lifting(fit, size, lifting) if name == "q" else fit

            with reader.guarded() as file:
                done = zip("qr", read_fits(file["done"], regression, "q", "r"), strict=True)
                q, r = ([turned(name, fit) for fit in fits] for name, fits in done)
                j, history = int(file.attrs["j"]), _read_history(file, regression, turned)
                state = Progress(j, float(file.attrs["scale"]), q, r, history)
                values = file["probes/values"][()] @ self._turn
                self._probes = dict(zip(file["probes/levels"][()].tolist(), values, strict=True))
                terms = file["probes/terms"][()] if "terms" in file["probes"] else None
                path, rule = file["path"][()], StoredQuadrature(file["quadrature"], turn, lifting)
                dates = file.attrs.get("dates", "")
        self._require(dates == _dates(run), "problem (its obstacle or dates)")
        self._terms = {k: _terms_at(run, k) for k in self._probes}
        what = "problem (its diffusion, obstacle or boundary values)"
        if terms is None:
            boundary = run.system.boundary
            self._require(not (run.problem.diffusion or (boundary and boundary.moves)), what)
        else:
            now = np.array(list(self._terms.values()))
            for k in range(now.shape[1]):
                self._require_close(terms[:, k], now[:, k], what)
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
        t, (states, _) = float(run.settings.times[j]), thinned(run.law.typical(j), 2, j)
        q, r = state.q[k](states), state.r[k](states)
        direction = self._direction / np.linalg.norm(self._direction)
        n, lifting = run.system.n, run.system.lifting(t, states)
        offset = 0.1 * (np.linalg.norm(q[1] - lifting[1]) or 1.0) * direction
        q[1, ..., :n] += offset
        r[1, ..., :n] += offset
        values = project_shared(run.tables.full, problem.call(problem.driver, t, states, q=q, r=r))
        return np.nan_to_num(values[..., :n], posinf=0.0, neginf=0.0)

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


def _terms_at(run: Run, k: int) -> Array:
    """Numbers that tell the diffusion, obstacle and boundary values k output times before T."""
    problem, j, rule = run.problem, run.settings.steps - max(k, 1), run.tables.centres
    t, (states, _) = float(run.settings.times[j]), thinned(run.law.typical(j), 2, j)
    numbers = np.zeros((3, len(states)))
    for row, term in enumerate((problem.diffusion, problem.obstacle)):
        if term is not None:
            values = np.nan_to_num(
                evaluate(rule, problem.call(term, t, states)), posinf=0, neginf=0
            )
            weights = rule.weights * (1 + np.sin(rule.data["x"].sum(axis=0)) / 2)
            numbers[row] = total(rule.comm, np.tensordot(weights, values, 1)) @ np.arange(
                1, term.width + 1
            )
    numbers[2] = row_norms(run.system.lifting(t, states))
    return numbers


def _dates(run: Run) -> str:
    """A digest of the times at which an obstacle holds."""
    problem = run.problem
    if problem.dates is None:
        return "all" * problem.is_american
    return hashlib.sha256(problem.dates.tobytes()).hexdigest()


def _write_history(writer: Writer, history: dict[int, Fits]) -> None:
    levels = sorted(history)
    write_fits(
        writer, "latest", **{name: [getattr(history[j], name) for j in levels] for name in "qrf"}
    )
    for name in Fits._field_defaults:
        fits = {j: fit for j in levels if (fit := getattr(history[j], name))}
        write_some_fits(writer, f"latest/{name}", fits)


def _read_history(
    file: h5py.File, regression: Regression, turned: Callable[[str, Fit], Fit]
) -> dict[int, Fits]:
    first, always = int(file.attrs["j"]), read_fits(file["latest"], regression, *"qrf")
    series = {name: dict(enumerate(fits, first)) for name, fits in zip("qrf", always, strict=True)}
    series |= {
        name: read_some_fits(file["latest"], name, regression) for name in Fits._field_defaults
    }
    return {
        j: Fits(**{name: turned(name, fits[j]) for name, fits in series.items() if j in fits})
        for j in series["q"]
    }


def _signature(basis: BasisData) -> Array:
    return signature(basis.V, basis.modes, len(basis) + 8)

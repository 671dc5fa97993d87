"""Refines the settings that the user left open until the error estimate meets a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..backward.run import Run
from ..backward.settings import SCHEMES, Settings, least_samples
from ..space.materials import owned_cells
from ..space.rule import Rule
from ..support.errors import ConvergenceError, TooLargeError
from ..support.parallel import total
from ..support.reporting import info, warn
from .estimate import CURES, ErrorEstimate
from .estimator import Estimator
from .norms import Pair
from .solution import SolutionData

_ATTEMPTS = 8  # each gains a factor of 2 or more, or the search has stalled
_SAFETY = 0.88  # the estimate must be this far below the tolerance
_MOST_GROWTH = 200  # of the steps in one attempt, as far as a measured order can be trusted
_MOST_TRIAL_STEPS = 1000  # if a sweep still fails, the steps are not its trouble
_MOST_STEPS = 100_000  # more would take hours
# By the scheme's order: the fewest from which the estimate can extrapolate.
_FIRST_STEPS = {1: 16, 2: 8}
_TERMINAL_SHARE = 0.1  # of the tolerance, which the first space may miss of the terminal value
_LOOSEST_RULE = 3e-3  # a looser rule is hardly smaller
_STALLED = 0.8  # an error above this share of an earlier one has not moved
_NO_ROOM = 0.97  # fixed errors above this share of the goal leave none for the others
_WORTHWHILE = 1.5  # times the fixed errors: refining the others further gains little
_MINOR_SHARE = 0.4  # of the budget, for regression and for quadrature; the steps get the rest
_MORE_SAMPLES = 1.5  # for each function in a richer space, whose fit is less stable
_RATES = 0.25, 2  # of the error in the number of modes: the slowest and fastest that occur


class Refinement:
    """The search for settings, from a cheap first sweep on. `given` names those that are fixed.

    Attributes:
        settings: Those of the next sweep.
    """

    def __init__(self, default: Run, tol: float, given: set[str]) -> None:
        self._default, self._tol, self._given = default, tol, given
        self._state = default.problem.state
        self._open = {
            cause
            for cause, names in [
                ("time", {"times"}),
                ("regression", {"regression", "samples"}),
                ("quadrature", {"quadrature_tolerance"}),
            ]
            if names - given
        }
        settings = default.settings
        steps = max(_FIRST_STEPS[SCHEMES[settings.scheme].order], default.stable_steps())
        # Smooth functions of a Gaussian state need few samples.
        is_even = not self._state.is_simulated and not settings.regression.is_local
        fit = default.terminal.fits.q
        if is_even:
            space = settings.regression.trimmed(
                fit.coefficients, fit.chart.rank, _TERMINAL_SHARE * tol
            )
            settings = self._changed(settings, regression=space)
        self.settings = self._changed(
            settings,
            times=np.linspace(0.0, default.problem.T, steps + 1),
            samples=3 * settings.regression.size(self._state.dim) if is_even else settings.samples,
            quadrature_tolerance=min(tol / 3, _LOOSEST_RULE),
        )

    def meet(self, finish: Callable[[Run, Rule | None], SolutionData]) -> tuple[SolutionData, str]:
        """The best solution, and why it misses the tolerance, if it does. Collective."""
        run, goal, obstacle = self._default, _SAFETY * self._tol, ""
        attempts: list[tuple[float, SolutionData]] = []
        rule: Rule | None = None
        known: dict[str, Pair] = {}
        for _ in range(_ATTEMPTS):
            try:
                run, solution = self._sweep(finish, rule)
            except TooLargeError as error:
                if not attempts:
                    raise
                obstacle = obstacle or str(error)
                break
            with run.watch.stage("estimate"):
                estimator = Estimator(solution)
                estimate = solution.estimate = estimator.estimate(known)
            error_now = max(estimate.q, estimate.r)
            info(
                run.comm,
                f"{self.settings.steps} steps, {self.settings.samples} samples:\n{estimate}",
            )
            if error_now <= _SAFETY * self._tol:
                return solution, ""
            stalled = len(attempts) > 1 and error_now > _STALLED * min(e for e, _ in attempts[:-1])
            attempts.append((error_now, solution))
            if stalled:  # two refinements in a row have gained next to nothing
                break

            fixed = ErrorEstimate({k: v for k, v in estimate.parts.items() if k not in self._open})
            floor = max(fixed.q, fixed.r)
            if floor > _NO_ROOM * _SAFETY * self._tol:
                if not obstacle:
                    obstacle = self._explain(solution, fixed, max(estimator.upper_half()))
                    warn(run.comm, f"tol = {self._tol:g} cannot be met. {obstacle}")
                goal = _WORTHWHILE * floor
                if error_now <= goal:
                    break
            else:
                goal, obstacle = _SAFETY * self._tol, ""
            refined = self._refined(estimate, math.sqrt(goal**2 - floor**2))
            if refined is self.settings:
                break
            same_rule = refined.quadrature_tolerance == self.settings.quadrature_tolerance
            known = self._unchanged_parts(estimate, refined)
            rule, self.settings = solution.rule if same_rule else None, refined

        least, best = min(attempts, key=lambda attempt: attempt[0])
        estimate = best.estimate or estimate
        return best, (
            f"tol = {self._tol:g} was not met: the best solution, which is this error's .solution,"
            f" has an estimated error of {least:.1e}. "
            + (obstacle or f"Its largest part is {estimate.cause}; use {CURES[estimate.cause]}.")
        )

    def _sweep(
        self, finish: Callable[[Run, Rule | None], SolutionData], rule: Rule | None
    ) -> tuple[Run, SolutionData]:
        """Sweep with the present settings, or with more steps if these prove too long to take."""
        default = self._default
        while True:
            try:
                run = Run(default.problem, default.tables, self.settings, default.watch)
                return run, finish(run, rule)
            except ConvergenceError:
                if "times" in self._given or self.settings.steps > _MOST_TRIAL_STEPS:
                    raise
            times = np.linspace(0.0, default.problem.T, 4 * self.settings.steps + 1)
            self.settings = replace(self.settings, times=times)

    def _refined(self, estimate: ErrorEstimate, budget: float) -> Settings:
        """Settings whose errors should add up to the budget, or the same ones if none can."""
        settings, dim = self.settings, self._state.dim
        error = {
            k: max(estimate.parts[k]) * (k in self._open) for k in CURES if k in estimate.parts
        }
        small = _MINOR_SHARE * budget
        if error["regression"] > small:
            old, new = settings.regression, settings.regression.refined(dim)
            if "regression" in self._given:
                settings = self._changed(settings, samples=4 * settings.samples)
            elif "samples" not in self._given or settings.samples >= least_samples(new.size(dim)):
                samples = math.ceil(
                    _MORE_SAMPLES * settings.samples * new.size(dim) / old.size(dim)
                )
                settings = self._changed(settings, regression=new, samples=samples)
        if error["quadrature"] > small:
            lower = settings.quadrature_tolerance * 0.5 * small / error["quadrature"]
            settings = self._changed(settings, quadrature_tolerance=lower)
        spent = np.minimum([error["regression"], error["quadrature"]], small)
        left = math.sqrt(budget**2 - spent @ spent)
        if error["time"] > left and settings.steps < _MOST_STEPS:
            growth = (error["time"] / (_SAFETY * left)) ** (1 / SCHEMES[settings.scheme].order)
            steps = min(4 * math.ceil(settings.steps * min(growth, _MOST_GROWTH) / 4), _MOST_STEPS)
            settings = self._changed(
                settings, times=np.linspace(0.0, settings.times[-1], steps + 1)
            )
        return settings

    def _unchanged_parts(self, estimate: ErrorEstimate, new: Settings) -> dict[str, Pair]:
        """The parts that need not be measured again, as they are small and their cause stays."""
        old = self.settings
        stays = {
            "mesh": True,
            "modes": True,
            "quadrature": new.quadrature_tolerance == old.quadrature_tolerance,
            # With shorter steps, r shows more of a kink.
            "regression": (new.samples, new.regression) == (old.samples, old.regression)
            and not new.regression.is_local,
        }
        parts = estimate.parts
        return {k: parts[k] for k in stays if stays[k] and max(parts[k]) < 0.5 * self._tol}

    def _changed(self, settings: Settings, **changes: Any) -> Settings:
        return replace(settings, **{k: v for k, v in changes.items() if k not in self._given})

    def _explain(self, solution: SolutionData, fixed: ErrorEstimate, upper_half: float) -> str:
        """What stands in the way, with the n or h that would do, by the rates that are seen."""
        basis, aim = solution.basis, 0.5 * self._tol
        error = {cause: max(part) for cause, part in fixed.parts.items()}
        advice: list[str] = []
        for cause in sorted(error, key=error.__getitem__, reverse=True):
            if error[cause] < aim and advice:
                break
            cure = CURES[cause]
            if cause == "modes":
                rate = np.clip(np.log2(np.hypot(upper_half, error[cause]) / error[cause]), *_RATES)
                n = math.ceil(len(basis) * (error[cause] / aim) ** (1 / rate))
                is_feasible = n < basis.V.dofmap.index_map.size_global
                cure = (
                    f"about n = {n}" if is_feasible else "a looser tol: no n on this mesh will do"
                )
            if cause == "mesh":
                mesh, degree = basis.V.mesh, basis.V.ufl_element().degree
                cells = owned_cells(mesh)
                sizes = total(
                    mesh.comm, np.array([mesh.h(mesh.topology.dim, cells).sum(), len(cells)])
                )
                h = sizes[0] / sizes[1] * (aim / error[cause]) ** (1 / (degree + 1))
                cure = f"about h = {h:.2g}, or a higher degree"
            advice.append(f"The error from {cause} alone is {error[cause]:.1e}: use {cure}.")
        return " ".join(advice)

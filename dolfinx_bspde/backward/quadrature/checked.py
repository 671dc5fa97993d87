"""The rule that projects the driver: a reduced one, for as long as it agrees with the full one."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ...space.rule import LeastSquaresRule, Rule, Tables
from ...support.arrays import GOLDEN, Array, row_norms
from ...support.parallel import Comm, anywhere, collective, concatenate
from ...support.reporting import Stopwatch, info, warn
from .kernel import Call, project, project_shared
from .reduced_rules import ErrorBound, RuleBuilder

RULES = ("auto", "full", "reduced")
_MOST_PROBES = 8  # Each sample of a check costs a pass over the full rule.
_SCREENED_STEPS = 16  # Once in so many checks, the full rule is used in place of the screen.
_PATIENCE = 6  # More misses mean a driver whose features move, which no small rule follows.
_GROWTH = 1.2  # A rule grows by this factor after a miss.
_CHECK_RATIO = 8  # A step should cost this many times its check.
_PREDICTOR = 0.1  # A predictor's iterations may leave this relative error over all steps.
_CORRECTOR = 0.03  # The other iterations may add this share of the rule's tolerance.
_EXACT = 1e-10  # With the full rule they go down to this, so that the ranks agree.
_POINT_SECONDS = 2e-8  # A typical driver takes this long at one point.
_MODE_SECONDS = 1.5e-10  # The products with one mode take this long there.
_CHECK_SECONDS = 3e-4  # This is the overhead of one check.
_SETUP_SECONDS = 0.01  # This is the overhead of building a rule.
_TRAINING_PASSES = 40  # Building one takes as long as so many passes over the full rule.


class Samples(Protocol):
    """A rank's samples at the j-th time, as the check sees them.

    Attributes:
        count: The number on all ranks; `index` is that of each one here.
        weights: How likely each is.
        variation: The size of the solution, with little of any constant offset.
    """

    @property
    def comm(self) -> Comm: ...
    @property
    def j(self) -> int: ...
    @property
    def t(self) -> float: ...
    @property
    def is_first(self) -> bool: ...
    @property
    def count(self) -> int: ...
    @property
    def index(self) -> Array: ...
    @property
    def weights(self) -> Array: ...
    @property
    def variation(self) -> float: ...


class Quadrature:
    """Projects integrands with the full rule, or with a reduced rule that it keeps checking.

    Attributes:
        rule: The rule in use.
        screen: A cheap rule that stands in for the full one in most checks, while it will do.
        size: The number of points that the next reduced rule may have.
        patience: How often that rule is enriched before the full one takes over, with no `work`.
        snapshots: The calls on which that rule is trained, the same on all ranks.
        check_every: The number of steps from one check to the next. None keeps a rule as it is.
        work: The samples that the sweep projects in all, and its steps, if a rule is to be given
            up once training it has cost more than it saves.
        least_variation: How far the solution is known to vary. See `variation` in the sweep.
        starts_at: The time at which the sweep starts, if errors need time to build up from there.
    """

    def __init__(
        self, space: Tables, builder: RuleBuilder, T: float, tolerance: float, watch: Stopwatch
    ) -> None:
        self.full = self.rule = full = space.full
        self.screen: Rule | None = space.centres
        self.comm, self.tolerance, self.watch = full.comm, tolerance, watch
        self.points = self.comm.allreduce(len(full))
        # An error e in mode i of the driver moves q by about e / (λ_i + 1 / T).
        self._response = 1 / (space.rates + 1 / T)
        self.builder, self.size = builder, builder.size(tolerance)
        self.snapshots: list[Call] = []
        self.enrichments, self.patience = 0, _PATIENCE
        self.check_every: int | None = 1
        self.work: tuple[int, int] | None = None
        self.requested, self.least_variation, self.starts_at = False, 0.0, np.inf

    @property
    def reduced(self) -> bool:
        """Whether a reduced rule is in use."""
        return self.rule is not self.full

    def project(self, call: Call) -> Array:
        """The call's coefficients (samples, width, n). Run it inside `collective`."""
        return project(self.rule, call)

    def agree(self, condition: object) -> bool:
        """Whether the condition holds on any of the ranks that must project together."""
        return anywhere(self.rule.comm, condition)

    def iteration_tolerance(self, share: float, rough: bool = False) -> float:
        """For the implicit equation of a step of this share of T: far below the rule's error."""
        return (
            (_PREDICTOR if rough else _CORRECTOR * self.tolerance) * share
            if self.reduced
            else _EXACT
        )

    def should_reduce(self, choice: str, evaluations: int, steps: int) -> bool:
        """Whether the user's choice of `RULES` calls for a reduced rule."""
        return choice == "reduced" or (
            choice == "auto" and self._worth_reducing(evaluations, steps)
        )

    def _worth_reducing(self, evaluations: int, steps: int) -> bool:
        """Whether a reduced rule saves time in a sweep that projects so many samples in all."""
        seconds_a_point = _POINT_SECONDS + _MODE_SECONDS * len(self._response)
        saved = evaluations * (self.points - self.size) * seconds_a_point
        checking = steps * (_CHECK_SECONDS + 4 * self.points * seconds_a_point)
        passes = _SETUP_SECONDS + _TRAINING_PASSES * self.points * seconds_a_point
        sizes = self.size / _GROWTH ** np.arange(1 + self.enrichments)  # All rules so far count.
        training = np.sum(passes + self.builder.fit_seconds * sizes**3)
        return self.size <= self.builder.most_points and saved > checking + training

    def adopt(self, rule: Rule, calls: Sequence[Call]) -> None:
        """Use a reduced rule of an earlier sweep. Should it miss, train on these calls too."""
        self.size, self.snapshots = max(self.size, len(rule)), [*calls]
        self._use(rule)

    def _use(self, rule: Rule) -> None:
        self.rule = rule
        if isinstance(rule, LeastSquaresRule) and rule.screen is not None:
            self.screen = rule.screen

    def train(self, calls: Sequence[Call]) -> None:
        """Build a reduced rule that also suits these calls, or fall back. Collective."""
        if self.size > self.points / 2:
            self._fall_back(f"it would need {self.size} of the mesh's {self.points} points", info)
            return
        with self.watch.stage("rule"):
            self.snapshots += calls
            while sum(call.samples for call in self.snapshots) > self.builder.most_snapshots:
                del self.snapshots[len(self.snapshots) // 3]
            bound = ErrorBound(self._response, self.tolerance, self.least_variation)
            missed = self.snapshots[len(self.snapshots) - self.enrichments :]
            self._use(self.builder.build(self.snapshots, missed, self.size, bound))

    def verify(self, calls: Sequence[Call], level: Samples) -> bool:
        """Compare the rules at a few samples. On a miss improve the rule, and return False.

        Collective.
        """
        if not (self.reduced and calls and self.check_every):
            return True
        count, skipped = divmod(level.j, self.check_every)
        if skipped and not level.is_first:
            return True
        with self.watch.stage("checks"):
            affordable = level.count * len(self.rule) // (_CHECK_RATIO * self.points)
            # The first step often holds a transient that the training has not seen.
            fewest = 4 if level.is_first else 1
            picked = probes(calls, level, int(np.clip(affordable, fewest, _MOST_PROBES)))
            # One point a cell is enough to vouch for the rule on a fine mesh, where it counts.
            screen = None if level.is_first or count % _SCREENED_STEPS == 0 else self.screen
            if (
                screen is not None
                and self._error(screen, picked, level.variation) <= self.tolerance
            ):
                return True
            error = self._error(self.full, picked, level.variation)
        if error <= self.tolerance:
            if screen is not None:
                self.screen = None  # It is too crude for this mesh or driver.
            return True
        self.enrichments += 1
        self.size = int(_GROWTH * self.size)
        if self.work is None:
            is_wasted = self.enrichments > self.patience or self.size > self.builder.most_points
        else:
            is_wasted = not self._worth_reducing(*self.work)
        if is_wasted:
            reason = f"it misses by {error:.1e} at t = {level.t:.6g}"
            self._fall_back(reason, warn if self.requested else info)
        else:
            info(
                self.comm,
                f"The reduced rule misses by {error:.1e} at t = {level.t:.6g}; enriching.",
            )
            self.train(probes(calls, level, _MOST_PROBES))
        return False

    def _error(self, judge: Rule, picked: Sequence[Call], variation: float) -> float:
        """The largest relative error in q that the rule causes, against the rule `judge`.

        An error e in the load of a mode, kept up since T, moves its coefficient by
        e (1 - exp(-μ (T - t))) / μ, with μ = λ + 1 / T.
        """
        errors = []
        for probe in picked:
            response = -np.expm1((probe.t - self.starts_at) / self._response) * self._response
            exact = project_shared(judge, probe) * response
            with collective(self.comm):
                probe.integrand.require_finite(exact, probe.t)
                missed = row_norms(self.project(probe) * response - exact)
            errors.append(
                missed / np.maximum(row_norms(exact), max(variation, self.least_variation, 1e-300))
            )
        return self.comm.bcast(float(np.max(errors)))  # The ranks may round differently.

    def _fall_back(self, reason: str, log: Callable[[Comm, str], None]) -> None:
        self.rule = self.full
        log(self.comm, f"Falling back from the reduced quadrature to the full one: {reason}.")


def probes(calls: Sequence[Call], level: Samples, count: int) -> list[Call]:
    """The calls at a few samples, on all ranks: others at each time, and mostly likely ones."""
    chance = (level.index * GOLDEN + (level.j + 0.5) * np.sqrt(2)) % 1.0
    keys = chance / np.sqrt(level.weights)
    rows = np.argsort(keys)[:count]
    best = np.argsort(concatenate(level.comm, keys[rows]))[:count]
    return [call[rows].gathered(level.comm)[0][best] for call in calls]

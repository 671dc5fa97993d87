"""The adaptive loop knows no cause of error, so a new one needs no change to it."""

from dataclasses import replace

import numpy as np
import pytest

import dolfinx_bspde as bspde
from dolfinx_bspde.accuracy.causes.base import SolveCause
from dolfinx_bspde.accuracy.causes.catalogue import CAUSES

PROBLEM = bspde.Problem(1.0, lambda x, w: np.sin(x[0]) * np.cos(w), lambda q, r: np.sin(q) + r)


class Seed(SolveCause):
    """The spread between two seeds, taken a hundred times so that it is the largest part."""

    name = "seed"

    def measure(self, estimator):
        comparison, settings = estimator.comparison, estimator.solution.settings
        other = comparison.own(replace(settings, seed=settings.seed + 7))
        return comparison.distance(estimator.solution.result, other).times(100)

    def is_open(self, request, plan):
        return "samples" not in request.given

    def refine(self, attempt, plan):
        budget, settings = attempt.budget, plan.settings
        if budget is None or budget.error(self.name) <= budget.minor_share:
            return plan
        return replace(plan, settings=replace(settings, samples=4 * settings.samples))


@pytest.fixture
def with_seed():
    CAUSES.append(Seed())
    yield
    CAUSES.pop()


def test_a_new_cause_is_estimated_and_refined(sines, request, tmp_path):
    before = bspde.solve(PROBLEM, sines, tol=1e-2, adapt=False)
    request.getfixturevalue("with_seed")
    after = bspde.solve(PROBLEM, sines, tol=1e-2, adapt=False)
    assert after.settings.samples >= 4 * before.settings.samples
    assert 0 < max(after.estimate_error().parts["seed"]) < 1e-2
    after.save(tmp_path / "a.h5")
    assert "seed" in repr(bspde.load(tmp_path / "a.h5").estimate_error())


@pytest.mark.usefixtures("with_seed")
def test_a_new_cause_that_is_not_open_is_named_in_the_refusal(sines):
    with pytest.raises(bspde.ToleranceError, match="from seed alone"):
        bspde.solve(PROBLEM, sines, tol=1e-2, adapt=False, samples=21)

"""The adaptive loop knows no cause of error, so a new one needs no change to it."""

from dataclasses import replace

import numpy as np
import pytest

import dolfinx_bspde as bspde
from dolfinx_bspde.accuracy.causes.base import SolveCause
from dolfinx_bspde.accuracy.causes.catalogue import CAUSES
from dolfinx_bspde.accuracy.causes.integration import QuadratureCause
from dolfinx_bspde.support.errors import NonFiniteError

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
    place = [cause.name for cause in CAUSES].index("time")
    CAUSES.insert(place, Seed())
    yield
    del CAUSES[place]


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


def test_a_rule_whose_error_cannot_be_measured_is_tightened(disc_basis, monkeypatch):
    measure, calls = QuadratureCause.measure, []

    def failing_once(cause, estimator):
        calls.append(estimator)
        if len(calls) == 1:
            raise NonFiniteError("overflow")
        return measure(cause, estimator)

    monkeypatch.setattr(QuadratureCause, "measure", failing_once)
    problem = bspde.Problem(0.1, lambda x: 1 - x[0] ** 2 - x[1] ** 2, lambda q: np.sin(q))
    solution = bspde.solve(problem, disc_basis, tol=0.03, adapt=False, quadrature="reduced")
    assert 0 < solution.settings.quadrature_tolerance < 1e-5

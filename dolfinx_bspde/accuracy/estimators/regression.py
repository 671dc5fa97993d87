"""The error of the regression, from a sweep with a richer space and other samples."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...backward.result.norms import Errors
from ...backward.sweep.settings import default_polynomials, default_samples, default_splines
from ...support.errors import FAILURES
from .comparison import Comparison

_SAMPLES_EACH = 4  # The richer space gets so many samples for each function.
# If the self-check finds more than this times as much, the other space is tried too.
_CAUTION = 2.0


def regression_error(comparison: Comparison) -> Errors:
    """Estimate the error of the regression and its samples. Collective.

    The sweep is repeated in a richer space P', with another seed. For the own space P,

        ‖q - q_P‖ ≈ ‖q_P' - q_P‖,

    and likewise for r. P' is the next space of the same kind. For polynomials, splines are tried
    too if that finds less than half of what the self-check did. If no sweep succeeds, the
    self-check's figure stands in.
    """
    problem, check = comparison.source.problem, comparison.solution.check
    if problem.is_deterministic:
        return Errors(0.0, 0.0, 0.0, 0.0)
    assert check is not None
    settings = comparison.coarse[1] if comparison.steps_cancel else comparison.solution.settings
    state, errors = problem.state, check.errors["regression"]
    regression = settings.regression
    spaces = [regression.refined(state.dim, comparison.solution.misfits)]
    if not regression.is_local and (splines := default_splines(problem, None, settings.space)):
        # A few degrees more gain next to nothing at a kink, and are ill-conditioned on paths.
        is_high = regression.size(state.dim) >= default_polynomials(state, None).size(state.dim)
        spaces.insert(0 if state.is_simulated and is_high else 1, splines)
    checked, most = max(errors), np.inf
    for space in spaces:
        enough = min(
            _SAMPLES_EACH * space.size(state.dim), default_samples(state, space, settings.space)
        )
        samples = max(settings.samples, enough)
        richer = replace(settings, regression=space, samples=samples, seed=settings.seed + 1)
        with suppress(*FAILURES):
            other = comparison.with_rule(comparison.solution.rule, richer)
            errors = comparison.distance(comparison.own(settings), other)
            errors = errors.times(min(1.0, most / max(*errors, 1e-300)))
            if _CAUTION * max(errors) >= checked:
                break
            # If the next space differs by far more than both figures, the error is its own.
            most = _CAUTION * checked
    return errors

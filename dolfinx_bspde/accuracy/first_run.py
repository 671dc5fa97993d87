"""Chooses the settings that the user left open, from the problem's data."""

from collections.abc import Mapping
from typing import Any

from ..backward.problem import ProblemData
from ..backward.run import MOST_DEFAULT_STEPS, Run
from ..backward.settings import choose_settings, default_splines
from ..space.rule import Tables
from ..support.errors import ConvergenceError, LongStepError
from ..support.reporting import Stopwatch, warn

_ROUGH = 1e-3  # polynomials that miss this share of the terminal value may have met a kink


def prepare_run(
    problem: ProblemData, tables: Tables, options: Mapping[str, Any], watch: Stopwatch
) -> Run:
    """The run with the user's options. The problem's data guide the choice of those left open."""

    chosen = dict(options)

    def with_options(**changes: Any) -> Run:
        settings = choose_settings(problem, **chosen | changes)
        try:
            return Run(problem, tables, settings, watch)
        except LongStepError:
            if options.get("steps") is not None or settings.steps >= MOST_DEFAULT_STEPS:
                raise
        chosen["steps"] = 4 * settings.steps
        return with_options(**changes)

    run = with_options()
    splines = default_splines(problem.state, options.get("samples"))
    if options.get("regression") is None and splines and run.terminal.misfit > _ROUGH:
        rival = with_options(regression=splines)
        if rival.terminal.misfit < run.terminal.misfit / 2:
            run, chosen["regression"] = rival, splines
    if options.get("steps") is None and (steps := run.stable_steps()) > run.settings.steps:
        run, chosen["steps"] = with_options(steps=steps), steps

    samples = run.settings.samples
    while not run.has_stable_regression():
        space, smaller = run.settings.regression, run.settings.regression.coarsened()
        unstable = f"The regression on {space} is unstable for this state"
        if options.get("regression") is not None or smaller == space:
            raise ConvergenceError(
                f"{unstable}: its errors grow from step to step. Use a smaller space, more samples,"
                " or a state with lighter tails, such as the logarithm of a price."
            )
        warn(run.comm, f"{unstable}; trying {smaller}. Check the result with estimate_error().")
        run = with_options(regression=smaller, samples=samples)
    run.require_pointwise()
    return run

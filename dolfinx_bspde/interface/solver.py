"""`solve`, which joins the parts."""

import os
from numbers import Integral
from typing import Any

from ..accuracy.discretisation import Discretisation
from ..accuracy.refinement import Refinement
from ..backward.problem import Problem
from ..backward.run import Run, prepare_run
from ..backward.settings import choose_settings
from ..space.rule import Rule
from ..stochastic.protocols import Regression
from ..storage.checkpoint import Checkpoint
from ..support.files import as_path
from ..support.memory import require_memory
from ..support.parallel import require_same, single_threaded
from ..support.reporting import Stopwatch
from ..support.validation import instance, positive
from .basis import Eigenbasis
from .solution import Solution


def solve(
    problem: Problem,
    basis: Eigenbasis,
    *,
    steps: Any = None,
    samples: int | None = None,
    seed: int = 0,
    scheme: str = "euler",
    regression: Regression | None = None,
    quadrature: str = "auto",
    quadrature_tolerance: float | None = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Solution:
    """Solve a problem in an eigenbasis. Collective over the mesh's communicator.

    Args:
        problem: The equation.
        basis: The modes onto which it is projected.
        steps: A number of equal time steps, or the times from 0 to T.
        samples: The number of states sampled at each time, on all ranks together.
        seed: Selects the samples, whatever the number of ranks.
        scheme: "euler" for implicit backward Euler, or "exponential", which is of second order.
        regression: The functions of the state in which the solution is sought.
        quadrature: "full" projects the driver with all of the mesh's Gauss points, "reduced" with
            a few that are checked at every step, and "auto" with the cheaper of the two.
        quadrature_tolerance: The relative error in q that the reduced rule may cause.
        tol: A relative error for q and r. Steps, samples, regression and quadrature tolerance, as
            far as they are not given, are refined until the error estimate meets it. If it cannot
            be met, the error that is raised has the best solution as `.solution`.
        checkpoint: A file in which progress is saved, at intervals and on SIGTERM. The same call
            resumes from it.
    """
    instance("problem", problem, Problem, "a Problem")
    instance("basis", basis, Eigenbasis, "the result of eigenbasis(mesh, n)")
    options: dict[str, Any] = {
        "steps": steps,
        "samples": samples,
        "seed": seed,
        "scheme": scheme,
        "regression": regression,
        "quadrature": quadrature,
        "quadrature_tolerance": quadrature_tolerance,
    }
    if isinstance(steps, Integral):  # before an array of that many times is made
        require_memory(basis._comm, {"Lower steps": 1000 * int(steps)})
    settings = choose_settings(problem, **options)  # refuses a bad option before any work
    for name in ("times", "samples", "seed"):
        require_same(basis._comm, name, getattr(settings, name))
    tol = None if tol is None else positive("tol", tol)

    source, watch = Discretisation(problem, basis), Stopwatch()
    with single_threaded():
        saved = None if checkpoint is None else Checkpoint(as_path(checkpoint), basis, tol)
        with watch.stage("tables"):
            tables = source.tables
        run = prepare_run(problem, tables, options, watch)
        run.terminal.report(run.comm, run.settings.regression)

        def finish(run: Run, rule: Rule | None = None) -> Solution:
            trajectory = run.finish(run.start(rule)) if saved is None else saved.finish(run, rule)
            return Solution._of(source, run, trajectory)

        try:
            if tol is None:
                if saved is not None:
                    saved.require_settings(run.settings, vars(run.settings))
                return finish(run)
            given = {name.replace("steps", "times") for name, v in options.items() if v is not None}
            refinement = Refinement(run, tol, given)
            if saved is not None and saved.stored is not None:
                saved.require_settings(run.settings, sorted(given))
                refinement.settings = saved.stored
            return refinement.meet(finish)
        finally:
            source.release()

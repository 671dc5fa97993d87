"""`solve`, which joins the parts."""

from numbers import Integral
from typing import Any

from ..accuracy.discretisation import Discretisation
from ..accuracy.first_run import prepare_run
from ..accuracy.refinement import Refinement
from ..accuracy.solution import SolutionData
from ..backward.run import Run
from ..backward.settings import choose_settings
from ..space.rule import Rule
from ..stochastic.protocols import Regression
from ..storage.checkpoint import Checkpoint
from ..support.errors import InputError, ToleranceError
from ..support.files import FileName, as_path
from ..support.memory import require_memory
from ..support.parallel import require_same, single_threaded
from ..support.reporting import Stopwatch
from ..support.validation import instance, positive
from .basis import Eigenbasis, unwrap_basis
from .problem import Problem
from .solution import Solution
from .types import Steps

_STEP_BYTES = 1000  # the least that a step's fits take


def solve(
    problem: Problem,
    basis: Eigenbasis,
    *,
    steps: Steps | None = None,
    samples: int | None = None,
    seed: int = 0,
    scheme: str = "euler",
    regression: Regression | None = None,
    quadrature: str = "auto",
    quadrature_tolerance: float | None = None,
    tol: float | None = None,
    checkpoint: FileName | None = None,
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
    equation = instance("problem", problem, Problem, "a Problem")._data  # noqa: SLF001
    modes = unwrap_basis(basis)
    if getattr(equation.state, "basis", basis) is not basis:
        raise InputError("The problem's ForwardField must have the basis that solve is given.")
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
        require_memory(modes.comm, {"Lower steps": _STEP_BYTES * int(steps)})
    settings = choose_settings(equation, **options)  # refuses a bad option before any work
    for name in ("times", "samples", "seed"):
        require_same(modes.comm, name, getattr(settings, name))
    tol = None if tol is None else positive("tol", tol)

    source, watch = Discretisation(equation, modes), Stopwatch()
    with single_threaded():
        saved = None if checkpoint is None else Checkpoint(as_path(checkpoint), modes, tol)
        with watch.stage("tables"):
            tables = source.tables
        run = prepare_run(equation, tables, options, watch)
        run.terminal.report(run.comm, run.settings.regression)

        def finish(run: Run, rule: Rule | None = None) -> SolutionData:
            trajectory = run.finish(run.start(rule)) if saved is None else saved.finish(run, rule)
            return SolutionData.of(source, run, trajectory)

        try:
            if tol is None:
                if saved is not None:
                    saved.require_settings(run.settings, vars(run.settings))
                return Solution(finish(run), basis)
            given = {name.replace("steps", "times") for name, v in options.items() if v is not None}
            refinement = Refinement(run, tol, given)
            if saved is not None and saved.stored is not None:
                saved.require_settings(run.settings, sorted(given))
                refinement.settings = saved.stored
            best, shortfall = refinement.meet(finish)
            if shortfall:
                raise ToleranceError[Solution](shortfall).holding(Solution(best, basis))
            return Solution(best, basis)
        finally:
            source.release()

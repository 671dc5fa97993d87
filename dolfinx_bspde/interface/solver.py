"""`solve`, which joins the parts."""

from numbers import Integral
from typing import Any

from ..accuracy.discretisation import Discretisation
from ..accuracy.planning import Planner
from ..accuracy.search import Search, Sweeper
from ..backward.run import Run
from ..backward.settings import choose_settings
from ..stochastic.protocols import Regression
from ..storage.checkpoint import Checkpoint
from ..support.errors import InputError, ToleranceError
from ..support.files import FileName, as_path
from ..support.memory import require_memory
from ..support.parallel import require_same, single_threaded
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
    scheme: str | None = None,
    regression: Regression | None = None,
    quadrature: str = "auto",
    quadrature_tolerance: float | None = None,
    tol: float | None = None,
    checkpoint: FileName | None = None,
) -> Solution:
    """Solve a problem in an eigenbasis. Collective over the mesh's communicator.

    The solve checks itself. Where that finds an error, the settings that you left open are changed
    and the sweep is repeated. An error of some percent that stays draws a warning.

    Args:
        problem: The equation.
        basis: The modes onto which it is projected.
        steps: A number of equal time steps, or the times from 0 to T.
        samples: The number of states sampled at each time, on all ranks together.
        seed: Selects the samples, whatever the number of ranks.
        scheme: "euler" for implicit backward Euler, or "exponential", which is of second order.
            The default is "euler", but "exponential" with `tol`.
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
    given = {name.replace("steps", "times") for name, value in options.items() if value is not None}
    if scheme is None:
        options["scheme"] = "euler" if tol is None else "exponential"
    settings = choose_settings(equation, **options)  # refuses a bad option before any work
    for name in ("times", "samples", "seed"):
        require_same(modes.comm, name, getattr(settings, name))
    tol = None if tol is None else positive("tol", tol)

    source = Discretisation(equation, modes)
    with single_threaded():
        sweeper: Sweeper = Run.sweep
        is_resumed = False
        if checkpoint is not None:
            saved = Checkpoint(as_path(checkpoint), modes, tol, settings, given)
            sweeper, settings, is_resumed = (
                saved.sweep,
                saved.stored or settings,
                bool(saved.stored),
            )
        planner = Planner(equation.state, settings.scheme, given, tol)
        try:
            best, shortfall = Search(source, planner, tol, sweeper).solve(settings, is_resumed)
        finally:
            source.release()
    if shortfall:
        raise ToleranceError[Solution](shortfall).holding(Solution(best, basis))
    return Solution(best, basis)

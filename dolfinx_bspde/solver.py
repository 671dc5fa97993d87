"""`solve`, which joins the parts."""

from typing import Any

from .backward.problem import Problem
from .backward.run import prepare_run
from .backward.settings import choose_settings
from .parallel import single_threaded
from .reporting import Stopwatch
from .results.solution import Solution
from .space.basis import Eigenbasis
from .space.resolvent import lift
from .space.tabulation import tabulate
from .stochastic.protocols import Regression
from .validation import instance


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
    choose_settings(problem, **options)  # refuses a bad option before any work
    watch = Stopwatch()
    with single_threaded():
        with watch.stage("tables"):
            lifting = None
            if problem._boundary is not None:
                lifting = lift(
                    basis._operator, basis._matrices, basis._solver, problem._boundary_values
                )
            tables = tabulate(basis, problem.coefficients, problem._needs_gradients, lifting)
        run = prepare_run(problem, tables, options, watch)
        run.terminal.report(run.comm, run.settings.regression)
        solution = Solution(basis, run.finish(), run.settings, lifting)
    solution.timings = watch.seconds
    solution.quadrature_points = (
        len(run.quadrature.rule) if run.quadrature.reduced else run.quadrature.points
    )
    solution.missed_variance = run.terminal.missed_variance
    return solution

"""`optimize`: forward simulations and backward sweeps, until the feedback stays."""

import numpy as np

from ..interface.basis import Eigenbasis, unwrap_basis
from ..interface.types import Steps
from ..stochastic.protocols import Regression
from ..stochastic.regression.polynomials import Polynomials
from ..support.errors import InputError, InputTypeError, ToleranceError
from ..support.parallel import require_same
from ..support.reporting import warn
from ..support.validation import instance, integer, partition, positive
from ..support.working import working
from .field_state import ForwardField
from .forward.galerkin import Galerkin
from .optimal.iteration import Iterate, sample_count
from .optimal.search import ControlSearch
from .problem import ControlProblem, unwrap_problem
from .results import Optimum

# Over a few sweeps, a step calls the drift so often for each sample, and for each path.
_CALLS_EACH = 30, 4
_TYPICAL_STEPS = 50


def optimize(
    problem: ControlProblem,
    basis: Eigenbasis,
    *,
    steps: Steps | None = None,
    samples: int | None = None,
    paths: int = 4096,
    seed: int = 0,
    regression: Polynomials | None = None,
    tol: float = 1e-2,
    iterations: int = 12,
    adapt: bool = False,
    quadrature: str = "auto",
    quadrature_tolerance: float = 2e-3,
) -> Optimum:
    """Find the optimal feedback. Collective.

    Args:
        problem: The control problem.
        basis: The modes of state and adjoint. With a region, it must come from `MeshData`.
        steps: A count, or the times from 0 to T. By default they crowd at both ends, and are
            doubled until their error is below half of `tol`.
        samples: The number of states for the regression, and of training paths.
        paths: The number of fresh paths on which the cost is measured.
        seed: Selects all of them, whatever the number of ranks.
        regression: The adjoint's form in y's coefficients; by default cubic in the first three.
        tol: The relative change of the adjoint, along the paths, at which the iteration ends.
        iterations: The most sweeps with the same steps and modes. Beyond them the error has the
            last iterate as `.solution`.
        adapt: Whether to add modes made for this problem. The result's `.basis` has them.
        quadrature, quadrature_tolerance: As for `solve`.
    """
    objective, modes = unwrap_problem(problem), unwrap_basis(basis)
    times = None if steps is None else partition(steps, objective.equation.T)
    if regression is None:
        regression = Polynomials(3, leading=ForwardField.leading)
    instance("regression", regression, Regression, "Polynomials")
    if regression.is_local or regression.size(len(basis)) == 1:
        raise InputError("regression must be Polynomials of a degree of at least 1.")
    count = sample_count(samples, regression, len(basis))
    paths, seed = integer("paths", paths, minimum=4), integer("seed", seed, minimum=0)
    tol, iterations = positive("tol", tol), integer("iterations", iterations)
    if not isinstance(adapt, bool | np.bool_):
        raise InputTypeError(f"adapt must be True or False, not {adapt!r}.")
    require_same(modes.comm, "seed", seed)
    if role := objective.pulls_to_zero:
        warn(
            modes.comm,
            f"{role} is the default y² / 2, which pulls y to 0. Give a target, or your own,"
            " such as `lambda: 0.0`.",
        )

    with working("optimize"):
        idle = Galerkin.create(objective.equation, modes, quadrature_tolerance, objective.actuation)
        evaluations = _CALLS_EACH[0] * count + _CALLS_EACH[1] * paths
        idle.choose_rule(quadrature, evaluations, _TYPICAL_STEPS if times is None else len(times))
        start = Iterate.start(objective, idle, regression, samples, seed)
        data, shortfall = ControlSearch(start, steps, tol, iterations).run(paths, bool(adapt))
    used = data.ensemble.plant.basis
    optimum = Optimum(data, basis if used is modes else Eigenbasis(used))
    if shortfall:
        raise ToleranceError[Optimum](shortfall).holding(optimum)
    return optimum

"""`simulate`: paths of the forward equation under a given control."""

import numpy as np

from ..interface.basis import Eigenbasis, unwrap_basis
from ..interface.types import Steps
from ..support.callables import UserFunction
from ..support.errors import InputTypeError
from ..support.validation import integer, one_of, partition
from ..support.working import working
from .driving import driven
from .forward.breakpoints import find_breakpoints, forward_grid
from .forward.ensemble import run_simulation
from .forward.equation import HeatEquation, unwrap_equation
from .forward.stepping import SCHEMES, Explicit, Trapezoid
from .problem import ControlProblem, unwrap_problem
from .results import Optimum, Simulation

_DEFAULT_STEPS = 256  # Nothing checks them, so they are generous.
_CALLS_EACH = 3  # A step calls the drift and the noise so many times.


def simulate(
    problem: HeatEquation | ControlProblem,
    basis: Eigenbasis,
    *,
    control: UserFunction | Optimum | None = None,
    steps: Steps | None = None,
    samples: int = 2048,
    seed: int = 0,
    scheme: str = "exponential",
    quadrature: str = "auto",
    quadrature_tolerance: float = 2e-3,
) -> Simulation:
    """Simulate the forward equation, with the paths distributed over the ranks. Collective.

    Args:
        problem: An equation; or a control problem, whose region and bounds then apply to the
            control and whose cost is measured.
        basis: The modes onto which it is projected.
        control: A function of `t`, `x`, `y` and the coefficients; with actuators, one of `t` that
            lists their amounts. Or an `Optimum`, of this basis or another of the domain.
        steps: The times, or a count. With a count, steps are added where the data jump or change
            briefly. By default 256, or the times of the `Optimum`.
        samples: The number of paths. They come in antithetic pairs.
        seed: Selects the paths, whatever the control and the number of ranks.
        scheme: "exponential", which is of second order, or "semi-implicit", of first.
        quadrature, quadrature_tolerance: As for `solve`.
    """
    if not isinstance(problem, HeatEquation | ControlProblem):
        raise InputTypeError(
            f"problem must be a HeatEquation or a ControlProblem, not {type(problem).__name__}."
        )
    modes = unwrap_basis(basis)
    costs = unwrap_problem(problem) if isinstance(problem, ControlProblem) else None
    equation = unwrap_equation(problem.equation if isinstance(problem, ControlProblem) else problem)
    if steps is None:
        steps = control.simulation.times if isinstance(control, Optimum) else _DEFAULT_STEPS
    times, scheme = partition(steps, equation.T), one_of("scheme", scheme, SCHEMES)
    samples, seed = integer("samples", samples, minimum=4), integer("seed", seed, minimum=0)
    with working("simulate"):
        model = driven(
            equation, modes, control, costs.actuation if costs else None, quadrature_tolerance
        )
        if np.isscalar(steps):
            terms = [costs.terms["running_cost"]] if costs else []
            times = forward_grid(find_breakpoints(model, *terms), times)
        model.choose_rule(quadrature, _CALLS_EACH * samples, len(times))
        stepper = Trapezoid(model) if scheme == "exponential" else Explicit(model, scheme)
        return Simulation(run_simulation(stepper, costs, times, samples, seed))

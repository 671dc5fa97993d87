"""`simulate`: paths of the forward equation under a given control."""

from dataclasses import replace

from ..interface.basis import Eigenbasis, unwrap_basis
from ..interface.types import Steps
from ..space.basis import BasisData
from ..support.callables import UserFunction
from ..support.errors import InputError, InputTypeError
from ..support.parallel import single_threaded
from ..support.validation import integer, partition
from .ensemble import run_simulation
from .equation import HeatData, HeatEquation, unwrap_equation
from .feedback import NO_CONTROL, Control
from .galerkin import Galerkin
from .problem import ControlProblem, unwrap_problem
from .results import Optimum, Simulation

DEFAULT_STEPS = 256  # the scheme is of first order, so this gives about 1%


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
        control: A function of `t`, `x`, `y` and the coefficients, or an `Optimum` in this basis.
        steps: A count or the times; by default 256, or those of the `Optimum`.
        samples: The number of paths. They come in antithetic pairs.
        seed: Selects the paths, whatever the control and the number of ranks.
        scheme: "exponential" or "semi-implicit".
        quadrature, quadrature_tolerance: As for `solve`.
    """
    if not isinstance(problem, HeatEquation | ControlProblem):
        raise InputTypeError(
            f"problem must be a HeatEquation or a ControlProblem, not {type(problem).__name__}."
        )
    modes = unwrap_basis(basis)
    costs = unwrap_problem(problem) if isinstance(problem, ControlProblem) else None
    equation = unwrap_equation(problem.equation if isinstance(problem, ControlProblem) else problem)
    law, coefficients = _as_control(control, equation, modes)
    if steps is None:
        steps = DEFAULT_STEPS if law.times is None else law.times
    times = partition(steps, equation.T)
    samples, seed = integer("samples", samples, minimum=4), integer("seed", seed, minimum=0)
    with single_threaded():
        coefficients |= {} if costs is None else costs.coefficients(modes)
        model = Galerkin.create(
            equation,
            modes,
            scheme=scheme,
            quadrature_tolerance=quadrature_tolerance,
            coefficients=coefficients,
        )
        if costs is not None and law is not NO_CONTROL:
            law = replace(law, formula=costs.constraint.applied(law.formula))
        model = model.under(law)
        model.choose_rule(quadrature, samples, len(times))
        return Simulation(run_simulation(model, costs, times, samples, seed))


def _as_control(
    control: UserFunction | Optimum | None, equation: HeatData, basis: BasisData
) -> tuple[Control, dict[str, object]]:
    """The control, and any coefficients of its own."""
    if control is None:
        return NO_CONTROL, {}
    if "u" not in (*equation.drift.names, *equation.noise.names):
        raise InputError("A control is given, but neither the drift nor the noise names u.")
    if isinstance(getattr(control, "__self__", None), Optimum):
        raise InputTypeError("Pass the Optimum itself as control, not one of its methods.")
    if not isinstance(control, Optimum):
        return Control(equation.term("control", control, "y")), {}
    optimum = control._data  # noqa: SLF001
    if optimum.basis is not basis or optimum.times[-1] != equation.T:
        raise InputError("The Optimum given as control belongs to another basis or another T.")
    return optimum.control, dict(optimum.coefficients)

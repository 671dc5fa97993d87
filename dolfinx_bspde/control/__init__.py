"""The stochastic heat equation: its simulation, BSPDEs driven by it, and its optimal control."""

from .field_state import ForwardField
from .forward.equation import HeatEquation
from .optimization import optimize
from .problem import ControlProblem
from .results import Optimum, Simulation
from .simulation import simulate

__all__ = [
    "ControlProblem",
    "ForwardField",
    "HeatEquation",
    "Optimum",
    "Simulation",
    "optimize",
    "simulate",
]

"""The settings of one sweep, with their checks and defaults."""

from dataclasses import dataclass, replace

import numpy as np

from ...stochastic.protocols import Regression, State
from ...stochastic.regression.hermite import Term
from ...stochastic.regression.polynomials import SAMPLES_EACH, Polynomials
from ...stochastic.regression.ridge import Ridge
from ...stochastic.regression.sparse import SparsePolynomials
from ...stochastic.regression.splines import Splines
from ...stochastic.sampling import Directions, Drift
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.validation import instance, integer, one_of, partition, positive
from ..equation.problem import ProblemData
from ..quadrature.checked import RULES
from ..quadrature.reduced_rules import DEFAULT_TOLERANCE
from ..schemes.euler import BackwardEuler
from ..schemes.exponential import ExponentialTrapezoid

SCHEMES: dict[str, type[BackwardEuler | ExponentialTrapezoid]] = {
    "euler": BackwardEuler,
    "exponential": ExponentialTrapezoid,
}
# By the state's dimension: the highest degrees with at most a few hundred functions.
_DEGREES = {1: 12, 2: 10, 3: 7, 4: 6, 5: 5, 6: 4, 7: 4, 8: 3, 9: 3, 10: 3}
_DENSE_DIMENSIONS = 3  # Up to here, all terms of a high degree are cheap.
# A global space has no more unless the user chose it, as a fit costs their cube.
MOST_FUNCTIONS = 1000
_CHOOSING_EACH, _MOST_CHOOSING = 96, 4096  # These resolve 1 / dim of a misfit to 1% noise.
_LARGEST_BLOCK = 2048  # Rounding the samples up to a larger block would waste too many.
# A space that is not the user's leaves this many of the user's samples to each function.
LEAST_EACH = 2.4
_KNOTS = (96, 28)  # In 1 and 2 dimensions, these leave about the default steps' error at a kink.
_LEAN_KNOTS = (24, 14)  # Costly samples start with these. The diffusion in x smooths their kinks.
_RIDGE_KNOTS = (32, 20)  # These are fewer, as each may get many terms across.
_SPLINE_SAMPLES_EACH = 6  # Fewer for each function leave cells empty.
# In all nodes each sample costs sparse solves. For a simulated state of one entry, so many samples
# for each spline leave no cell empty. They are too few for a kink in the state.
_NODAL_SAMPLES_EACH = 2
_FEWEST_KNOTS = 12  # Fewer are no better than polynomials.


@dataclass(frozen=True, eq=False)
class Settings:
    """All that was chosen for a solve, by the user or by default. See `solve`.

    Attributes:
        drift: What the samples' noise gets, to follow the driver.
        terminal_samples: For a rough terminal value, the size of each of two fits of it; else 0.
        space: "modes", or "nodes" for all finite-element unknowns.
    """

    times: Array
    samples: int
    seed: int
    scheme: str
    regression: Regression
    quadrature: str
    quadrature_tolerance: float
    drift: Drift | None = None
    terminal_samples: int = 0
    space: str = "modes"

    def __repr__(self) -> str:
        names = "steps", "samples", "seed", "scheme", "regression", "space", "quadrature"
        listed = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"Settings({listed}, quadrature_tolerance={self.quadrature_tolerance:.2g})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return len(self.times) - 1


def choose_settings(
    problem: ProblemData,
    *,
    steps: object = None,
    samples: int | None = None,
    seed: int = 0,
    scheme: str = "euler",
    regression: Regression | None = None,
    quadrature: str = "auto",
    quadrature_tolerance: float | None = None,
    space: str = "modes",
) -> Settings:
    """Check what the user gave, and fill in the rest."""
    state = problem.state
    scheme = one_of("scheme", scheme, SCHEMES)
    times = partition(SCHEMES[scheme].default_steps if steps is None else steps, problem.T)
    samples = None if samples is None else integer("samples", samples)
    if regression is None and problem.is_deterministic:
        regression, samples = Polynomials(0), samples or least_samples(1)
    elif regression is None:
        regression = default_regression(problem, samples, space)
    elif is_open_space(regression):
        regression = first_terms(state, samples)
    instance("regression", regression, Regression, "a space such as Polynomials(8)")
    if regression.directions and not (
        problem.has_normal_state and len(regression.directions[0]) == state.dim
    ):
        raise InputError(f"{regression} was made for another state. Leave regression out.")
    samples = samples or max(
        default_samples(state, regression, space), choosing_samples(problem, regression, space)
    )
    checked_samples(samples, regression, state.dim)
    if quadrature_tolerance is None:
        quadrature_tolerance = DEFAULT_TOLERANCE
    return Settings(
        times,
        samples,
        integer("seed", seed, minimum=0),
        scheme,
        regression,
        one_of("quadrature", quadrature, RULES),
        positive("quadrature_tolerance", quadrature_tolerance),
        space=space,
    )


def is_open_space(regression: object) -> bool:
    """Whether the user has left the space to the solve, or has only named its kind."""
    return regression is None or regression == SparsePolynomials()


def has_gauss_nodes(state: State, settings: Settings) -> bool:
    """Whether the samples are the nodes of Gauss's rule. Where there are many, they are random."""
    is_few = settings.samples < SAMPLES_EACH * settings.regression.size(state.dim)
    return is_few and _gauss_pays(state, settings.regression, settings.space)


def default_samples(state: State, regression: Regression, space: str) -> int:
    """The number with which a fit is as good as the best one."""
    if _gauss_pays(state, regression, space):
        return least_samples(regression.size(state.dim))
    if space == "nodes" and state.is_simulated and state.dim == 1 and regression.is_local:
        return round_samples(_NODAL_SAMPLES_EACH * regression.size(1))
    enough = regression.samples_each(state) * regression.size(state.dim)
    # In many dimensions, Sobol's points gain little from a round number.
    return enough if regression.is_adaptive else round_samples(enough)


def choosing_samples(problem: ProblemData, regression: Regression, space: str) -> int:
    """Those that show which terms are missing, if all noises weigh alike and samples are cheap."""
    is_chosen = regression.is_adaptive and (regression.is_local or not regression.directions)
    is_alike = problem.state.leading is None
    return ample_samples(problem.state) * (
        is_chosen and is_alike and not has_costly_samples(problem, space)
    )


def ample_samples(state: State) -> int:
    """So many show a term or a direction that holds 1 / dim of a misfit."""
    return min(_CHOOSING_EACH * state.dim, _MOST_CHOOSING)


def _gauss_pays(state: State, regression: Regression, space: str) -> bool:
    """A fit needs far fewer of Gauss's nodes, and in all nodes each sample costs sparse solves.

    With two entries, a product rule would have about as many nodes as there are random samples.
    """
    is_normal = not state.is_simulated and state.paths is None
    return space == "nodes" and is_normal and state.dim == 1 and not regression.is_local


def least_samples(size: int) -> int:
    """The fewest samples for a space of this size: least squares needs more than interpolation."""
    return size + (size + 1) // 2


def default_regression(problem: ProblemData, samples: int | None, space: str) -> Regression:
    """Polynomials; but on paths their tails are free, and for one entry splines cost no more."""
    state = problem.state
    is_single = state.is_simulated and state.dim == 1 and state.leading is None
    if is_single and (splines := default_splines(problem, samples, space)):
        return splines
    if state.dim > _DENSE_DIMENSIONS:
        return first_terms(state, samples)
    return default_polynomials(state, samples)


def first_terms(state: State, samples: int | None) -> SparsePolynomials:
    """Those of the default polynomials; of many entries that may all matter, the linear ones."""
    is_few = state.dim in _DEGREES or state.leading
    space = default_polynomials(state, samples) if is_few else Polynomials(1)
    return SparsePolynomials(terms=space.terms(state.dim))


def turned_terms(dim: int, directions: Directions) -> tuple[Term, ...]:
    """The default polynomials of a state of these directions alone, and linear terms across."""
    return Polynomials(_DEGREES[len(directions)], leading=len(directions)).terms(dim)


def default_ridge(problem: ProblemData, directions: Directions, space: str) -> Ridge:
    """Splines along these directions, which are constant across."""
    knots = _LEAN_KNOTS if has_costly_samples(problem, space) else _RIDGE_KNOTS
    return Ridge(Splines(knots[len(directions) - 1]), SparsePolynomials(terms=((),)), directions)


def default_polynomials(state: State, samples: int | None) -> Polynomials:
    """The highest degree that is cheap in the state's dimension and that the samples support."""
    degree = 3 if state.leading else _DEGREES.get(state.dim, 2)
    space = Polynomials(degree, leading=state.leading)
    while samples and space.degree > 2 and LEAST_EACH * space.size(state.dim) > samples:
        space = replace(space, degree=space.degree - 1)
    while space.size(state.dim) > MOST_FUNCTIONS and space.leading != 1:
        space = replace(space, leading=(space.leading or state.dim) - 1)
    return space


def has_costly_samples(problem: ProblemData, space: str) -> bool:
    """Whether each needs sparse solves, its own operator, or an obstacle at all Gauss points."""
    return space == "nodes" or problem.has_random_diffusion or problem.has_varying_obstacle


def default_splines(problem: ProblemData, samples: int | None, space: str) -> Splines | None:
    """The splines to try on a rough terminal value, if the state and the samples allow any."""
    state = problem.state
    if state.dim > 2 or state.paths is not None:
        return None
    knots = (_LEAN_KNOTS if has_costly_samples(problem, space) else _KNOTS)[state.dim - 1]
    if samples is not None:
        knots = min(knots, int((samples / _SPLINE_SAMPLES_EACH) ** (1 / state.dim)) - 2)
    return Splines(knots) if knots >= _FEWEST_KNOTS else None


def lean_splines(state: State) -> Splines:
    """Those that suffice for most smooth data."""
    return Splines(_LEAN_KNOTS[state.dim - 1])


def round_samples(least: int) -> int:
    """At least so many samples. Sobol points are balanced in blocks of a power of two."""
    block = min(1 << (least - 1).bit_length(), _LARGEST_BLOCK)
    return -(-least // block) * block


def checked_samples(samples: int, regression: Regression, dim: int) -> int:
    """The user's number, unless it is too few."""
    size = regression.size(dim)
    if integer("samples", samples) < least_samples(size):
        raise InputError(
            f"samples = {samples} is too few for the regression on {regression}, which has {size}"
            f" functions. Use at least {least_samples(size)} samples, or a smaller space."
        )
    return int(samples)

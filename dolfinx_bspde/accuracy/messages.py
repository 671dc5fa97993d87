"""Tells the user what is wrong with a solution, and what stands in the way of a tolerance."""

import math

import numpy as np

from ..backward.diagnostics.stability import BLOW_UP
from ..backward.result.estimate import ErrorEstimate, cure_for
from ..backward.result.norms import Errors
from ..backward.sweep.settings import SCHEMES, Settings
from ..space.basis import BasisData
from ..space.materials import mean_cell_size
from ..stochastic.trajectory import Trajectory
from .enrichment.degree import DEGREES
from .estimators.estimator import POOR_MODES
from .estimators.sources import HiddenSource
from .refinement.budget import SAFETY, WORTHWHILE, fixed_error
from .self_check.check import weighted

POOR = 6e-3
"""An error that the search could not remove draws a warning from here on; it may be 1%."""

# These draw a warning whatever their cause: just above what Euler's default steps usually leave.
_ALWAYS_POOR = Errors(0.03, 0.1, 0.03, 0.1)
# The modes' error falls with a power of their number, and these are the extremes seen.
_RATES = 0.25, 2


def limiting_causes(
    basis: BasisData,
    error: dict[str, float],
    tol: float,
    upper_half: float,
    is_adapting: bool,
    limit: str,
) -> str:
    """Which of these errors keep a solve from `tol`, with the n or h that would do.

    The mesh's error is taken to fall like h^(degree + 1). The rate of the modes' error comes from
    `upper_half`, the relative size of their upper half. `limit` says why refinement ended.
    """
    aim = 0.5 * tol
    advice: list[str] = []
    for cause in sorted(error, key=error.__getitem__, reverse=True):
        if error[cause] < aim and advice:
            break
        cure = cure_for(cause)
        if cause == "mesh" and limit:
            advice.append(f"The error from mesh alone is {error[cause]:.1e}. {limit}.")
            continue
        if cause == "modes" and is_adapting:
            cure = "a looser tol, as further rounds of adapting them do not help"
        elif cause == "modes" and math.isfinite(error[cause]) and not basis.is_adapted:
            rate = np.clip(np.log2(np.hypot(upper_half, error[cause]) / error[cause]), *_RATES)
            n = math.ceil(len(basis) * (error[cause] / aim) ** (1 / rate))
            is_feasible = n < basis.V.dofmap.index_map.size_global
            cure = f"adapt=True, or about n = {n}" if is_feasible else "adapt=True"
        if cause == "mesh":
            mesh, degree = basis.V.mesh, basis.V.ufl_element().degree
            # A mesher's nominal size is not the cells' diameter, so the factor is given too.
            factor = (aim / error[cause]) ** (1 / (degree + 1))
            h = factor * mean_cell_size(mesh)
            cure = f"refine=True, or cells {factor:.2g} times as wide,"
            cure += f" of a diameter of about h = {h:.2g}"
            cure += ", or a higher degree" * (degree < DEGREES[1])
        advice.append(f"The error from {cause} alone is {error[cause]:.1e}: use {cure}.")
    return " ".join(advice)


def refusal(estimate: ErrorEstimate, tol: float, reason: str) -> str:
    """Why a solution with this estimate does not meet `tol`. `reason` may be empty."""
    error, verdict, margin = max(estimate.total()), "was not met", ""
    if error <= tol:
        verdict = "could not be assured"
        margin = f" An estimate is itself uncertain, and so must be below {SAFETY:g} tol."
    largest = f"The largest part is {estimate.cause}; use {cure_for(estimate.cause)}."
    return (
        f"tol = {tol:g} {verdict}: the best solution, which is this error's .solution, has an"
        f" estimated error of {error:.2e}.{margin} {reason or largest}"
    )


def check_warning(
    check: ErrorEstimate, settings: Settings, open_causes: set[str], had_steps: bool
) -> str:
    """The warning that a self-check deserves, if any. `had_steps` says that more were allowed."""
    errors = weighted(check)
    fixed = fixed_error(errors, open_causes)
    is_stuck = max(errors.total(open_causes)) >= max(POOR, WORTHWHILE * fixed)
    if not is_stuck and max(check.total().over(_ALWAYS_POOR)) < 1:
        return ""
    cause, cure = f"the regression on {settings.regression}", cure_for(check.cause)
    if check.cause == "time" and had_steps:
        cause += ", which seems unstable, as more steps do not help"
        cure = "a smaller space" if settings.regression.is_local else "Splines or a lower degree"
    elif check.cause == "time":
        cause = f"the {settings.steps} time steps"
        cure += ', or scheme="exponential"' if SCHEMES[settings.scheme].order == 1 else ""
    elif settings.regression.is_adaptive:
        cure = "more samples, if you gave those; or else a smaller state, as the data vary along"
        cure += " too many of its directions"
    elif not settings.regression.is_local:
        cure += "; Splines suit kinks, jumps and fronts in up to 2 dimensions"
    q, r = map(_percent, check.total().by_field())
    return (
        f"The self-check finds that q may be off by {q} and r by {r}, mostly from {cause}."
        f" Use {cure}. estimate_error() tells more."
    )


def divergence(check: ErrorEstimate, trajectory: Trajectory) -> str:
    """Why a sweep counts as diverged, if it does: it has grown vastly, and no digit of it holds."""
    sizes = [fit.magnitude() for fit in trajectory.q]
    start = max(sizes[-2:])  # With q_T = 0, the first step shows the size of the data.
    if check.total().by_field().q < 1 or not max(sizes) > BLOW_UP * start > 0:
        return ""
    return (
        f"The sweep has diverged: the norm of q grew from {start:.1e} to {max(sizes):.1e}, and the"
        f" self-check finds an error of 100% or more. Use {cure_for(check.cause)}, or leave steps"
        " and regression open and give tol."
    )


def modes_warning(errors: Errors, n: int, is_adapted: bool) -> str:
    """The warning that the modes' errors deserve, if any."""
    if max(errors) < (POOR if is_adapted else POOR_MODES):
        return ""
    q, r = map(_percent, errors.by_field())
    cure = "Use adapt=True, which adds the modes that this problem needs."
    if is_adapted:
        cure = "Adapting them further did not help; start from a larger n."
    subject = f"The {n} modes miss" if n > 1 else "The one mode misses"
    return f"{subject} about {q} of q and {r} of r. {cure}"


def source_warning(hidden: HiddenSource | None, allowed: float) -> str:
    """The warning that data between the Gauss points deserve, if their error is not allowed."""
    if hidden is None or max(hidden.errors) < allowed:
        return ""
    q, r = map(_percent, hidden.errors.by_field())
    place = ", ".join(f"{x:.3g}" for x in hidden.place)
    return (
        f"The driver or the terminal value has a peak near x = ({place}) that is far narrower than"
        f" the cells there. So q may be off by {q} and r by {r}. Use refine=True, or a finer mesh."
    )


def _percent(error: float) -> str:
    return f"{error:.1%}" if error < 1 else "100% or more"

"""The numbers c and b with which c q + b·r stands in for the driver along a fresh path."""

from itertools import batched, chain

import numpy as np

from ...backward.equation.linearisation import directional_derivatives
from ...backward.sweep.run import Run
from ...support.arrays import Array, flatten_rows, row_norms
from .coordinates import Coordinates

_STEP = 1e-6  # This is the relative size of the differences' steps.
_BATCH = 8  # So many directions are held at a time, as each has a copy of r.


def effective_slopes(
    run: Run,
    coordinates: Coordinates,
    t: float,
    states: Array,
    alpha: Array,
    beta: Array,
    signs: Array,
) -> Array:
    """(m, 1 + noises): c, and then b for each noise. Run it inside `collective`.

    Let J be the derivative of the driver's load, and u = q / ‖q‖. Then c = ⟨J_q u, u⟩, and
    b_k = ⟨J_k u, u⟩ with the derivative J_k in the k-th entry of r.

    Args:
        alpha, beta: The coefficients of q and r in the result's modes.
        signs: (m,), ±1 for each path. See the comment on them.
    """
    noises, shape = beta.shape[2], alpha.copy()
    shape[:, 0, 0] += row_norms(shape) == 0
    shape /= row_norms(shape)[:, None, None]
    lowest = np.zeros_like(shape)
    lowest[:, :, 0] = shape.shape[1] ** -0.5
    named = noises if run.problem.depends_on("r") else 0
    in_r = ((0 * alpha, unit[:, None] * shape[:, :, None]) for unit in np.eye(noises)[:named])
    directions = chain([(shape, 0 * beta)], in_r, [(lowest, 0 * beta)])

    def loads(alphas: Array, betas: Array) -> Array:
        tiled = np.tile(states, (len(alphas) // max(len(states), 1), 1))
        fields = coordinates.fields(alphas), coordinates.fields(betas)
        return flatten_rows(coordinates.tested(run.driver.loads(t, tiled, *fields)))

    steps = _STEP * (row_norms(alpha) + row_norms(beta))
    steps[steps == 0] = _STEP
    *of_shape, of_lowest = np.concatenate(
        [
            directional_derivatives(loads, alpha, beta, some, steps)
            for some in batched(directions, _BATCH)
        ]
    )
    with np.errstate(all="ignore"):
        slopes = np.einsum("kmi,mi->mk", of_shape, flatten_rows(shape))
        # A slope in r that varies in x drifts some parts of the field faster, and others slower.
        # So each path adds its deviation over x, with the path's own sign.
        deviations = np.sqrt((np.sum(np.square(of_shape), axis=2).T - slopes**2).clip(0))
        slopes[:, 1:] += deviations[:, 1:] * signs[:, None]
        # The self-check lets each mode grow at -c less its own eigenvalue. A reaction in a small
        # region has a large -c for q's own shape, but that shape also has a high Rayleigh quotient,
        # and the lowest mode feels little of it. So -c counts only net of that quotient's excess,
        # or as far as the lowest mode feels it.
        excess = coordinates.rates[: alpha.shape[2]] - coordinates.rates[0]
        net = slopes[:, 0] + np.sum(shape**2 * excess, axis=(1, 2))
        bound = np.minimum(net, np.sum(of_lowest * flatten_rows(lowest), axis=1))
        slopes[:, 0] = np.maximum(slopes[:, 0], bound)
    return np.pad(slopes, [(0, 0), (0, noises - named)])

"""Solutions u(t, w, x) = X(x) cos(w + 4t + x₀) that are made to order, for T = 1.

The domain is (-1, 1) or the unit disc. Each driver is sin q + r / 2 + 0.3 ∂r/∂x₀, and whatever else
makes u the solution.
"""

import dolfinx
import numpy as np

import dolfinx_bspde as bspde
from tests.reference.norms import relative_errors
from tests.reference.problems import Reference


def random_diffusion(dim, tensor=False):
    """κ varies a hundredfold with w, and its shape in x moves with w. The tensor is κ C."""
    C = np.array([[1.0, 0.4], [0.4, 0.7]]) if tensor else np.eye(dim)

    def kappa(t, x, w):
        return 10 ** np.sin(w / 2) * (1 + t) * (2 + np.sin(x[0] + w)) / 2

    def slope(t, x, w):
        return 10 ** np.sin(w / 2) * (1 + t) * np.cos(x[0] + w) / 2

    def tensors(t, x, w):
        return C[:, :, None, None] * kappa(t, x, w)

    return _made(dim, 1.0, C, kappa, slope, diffusion=tensors if tensor else kappa)


def moving_boundary(dim):
    """X is 1 on the boundary."""
    return _made(dim, 2.0, np.eye(dim), lambda t, x, w: 1.0, lambda t, x, w: 0.0)


def _made(dim, height, C, kappa, slope, **options):
    """With X = height - |x|², and the diffusion κ C, where κ has this slope along x₀ alone."""

    def wave(t, w, x):
        return (height - np.sum(x**2, axis=0)) * np.exp(1j * (w + 4 * t + x[0]))

    def driver(t, x, w, q, r, grad_r):
        phase, u, k = np.exp(1j * (w + 4 * t + x[0])), wave(t, w, x), np.eye(dim)[0]
        gradient = [1j * k[a] * u - 2 * x[a] * phase for a in range(dim)]
        along = C[0] @ x[:dim]
        second = -2 * np.trace(C) * phase - 4j * along * phase - C[0, 0] * u
        flux = sum(c * g for c, g in zip(C[0], gradient, strict=True))
        linear = 4j * u - u / 2 + kappa(t, x, w) * second + slope(t, x, w) * flux
        own = np.sin(u.real) + (0.5j * u + 0.3j * gradient[0]).real
        return np.sin(q) + r / 2 + 0.3 * grad_r[0] + linear.real - own

    if height != 1:
        options["boundary_values"] = lambda t, x, w: wave(t, w, x).real
    problem = bspde.Problem(1.0, lambda x, w: wave(1.0, w, x).real, driver, **options)
    return Reference(
        problem, lambda t, w, x: wave(t, w, x).real, lambda t, w, x: -wave(t, w, x).imag
    )


def orders(comm, reference, dim, scheme="exponential"):
    """The orders of q and r from 16 to 32 steps, and the errors with the latter."""
    mesh = (
        dolfinx.mesh.create_interval(comm, 8, [-1, 1])
        if dim == 1
        else bspde.domains.disk(comm, h=0.4)
    )
    options = {"scheme": scheme, "regression": bspde.Polynomials(10), "samples": 32}
    start = bspde.eigenbasis(mesh, 3, 4)
    first = bspde.solve(reference.problem, start, steps=16, adapt=True, **options)
    second = bspde.solve(reference.problem, first.basis, steps=32, **options)
    coarse, fine = (
        np.array(relative_errors(s, reference, every=k)) for s, k in ((first, 2), (second, 4))
    )
    return np.log2(coarse / fine), fine

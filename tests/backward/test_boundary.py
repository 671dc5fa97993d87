"""Boundary values that depend on the time and the state."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from tests.reference import manufactured, point_values

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.validation)])
def test_they_are_of_second_order(dim):
    order, error = manufactured.orders(COMM, manufactured.moving_boundary(dim), dim)
    assert order.min() > 1.8
    assert error.max() < 3e-3


def test_euler_is_of_first_order():
    order, error = manufactured.orders(COMM, manufactured.moving_boundary(1), 1, "euler")
    assert_allclose(order, 1, atol=0.15)
    assert error.max() < 4 / 32  # the step times the frequency


def test_r_follows_from_them_with_several_noises_and_components(sines):
    """Both components are harmonic in x and martingales, so they solve the equation."""

    def exact(t, x, w):
        return [x[0] * w[0] * w[1], (1 + x[0]) * (w[1] ** 2 - t)]

    problem = bspde.Problem(
        1.0,
        lambda x, w: exact(1.0, x, w),
        state=bspde.Brownian(2),
        components=2,
        boundary_values=exact,
    )
    solution = bspde.solve(
        problem, sines, steps=4, scheme="exponential", regression=bspde.Polynomials(2)
    )
    x, w = np.array([0, 1, np.pi]), (0.3, -0.8)
    assert_allclose([point_values(q, x) for q in solution.q(0.5, w)], exact(0.5, [x], w), atol=1e-9)
    r = [[point_values(field, x) for field in row] for row in solution.r(0.5, w)]
    assert_allclose(r, [[x * w[1], x * w[0]], [0 * x, 2 * (1 + x) * w[1]]], atol=1e-9)


@pytest.mark.validation
def test_a_large_constant_in_them_costs_no_accuracy(disc_basis):
    def solved(level):
        problem = bspde.Problem(
            0.25,
            lambda x, w: level + np.sin(w + x[0]),
            lambda q, r: 5 * np.sin(q - level) + r,
            boundary_values=lambda t, x, w: level + np.sin(w + x[0] + 0.25 - t),
        )
        solution = bspde.solve(
            problem, disc_basis, steps=8, scheme="exponential", samples=32, quadrature="full"
        )
        return np.r_[solution.q(0.0).x.array - level, solution.r(0.0).x.array]

    assert_allclose(solved(300.0), solved(0.0), atol=1e-5)


def test_a_pulse_that_the_shapes_miss_is_reported(sines, caplog):
    pulse = bspde.Problem(
        1.0, lambda: 0.0, boundary_values=lambda t, x: x[0] * (abs(t - 0.5) < 5e-4)
    )
    solution = bspde.solve(pulse, sines, steps=[0, 0.5, 1])
    assert "of boundary_values at t = 0.5 is lost" in caplog.text
    assert solution.estimate_error().q > 0.5

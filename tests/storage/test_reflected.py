"""Files and ranks, for problems with a diffusion, an obstacle and moving boundary values."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from tests.helpers.launch import on_ranks, raised
from tests.reference import point_values

COMM = MPI.COMM_WORLD
POINTS = [(0.0, 0.0), (0.3, -0.4), (0.7, 0.6)]
KINDS = {"american": None, "dates": [0.1, 0.25, 0.5]}


def solved(comm, kind, stop=-1.0, change="", **options):
    def driver(t, q, grad_r, state):
        if t < stop and len(q) > 20:
            raise RuntimeError("stopped")
        return q + 0.1 * np.sqrt(state[0]) * grad_r[0]

    problem = bspde.Problem(
        0.5,
        lambda x, state: x[0] * state[0],
        driver,
        state=bspde.Diffusion(0.3, lambda state: 0.3 - state, lambda state: 0.7 * np.sqrt(state)),
        diffusion=lambda x, state: state[0] * (1 + (change == "diffusion") + x[1] ** 2 * state[0]),
        boundary_values=lambda t, x, state: x[0] * state[0] * (2 + (change == "boundary")) * t,
        obstacle=lambda t, x: (
            0.3 - (x[0] - t) ** 2 - 2 * x[1] ** 2 + 0.01 * (change == "obstacle") * (t < 0.5)
        ),
        exercise=[0.2, 0.25, 0.5] if change == "dates" else KINDS[kind],
    )
    basis = bspde.eigenbasis(bspde.domains.disk(comm, h=0.3), 6)
    settings = {"steps": 10, "regression": bspde.Splines(12), "samples": 48, "quadrature": "full"}
    return bspde.solve(problem, basis, scheme="exponential", **settings, **options)


def readings(solution):
    fields = [
        f(t, 0.2)
        for f in (solution.q, solution.r, solution.exercise_region)
        for t in (0, 0.24, 0.25, 0.26, 0.5)
    ]
    return [point_values(field, POINTS) for field in [*fields, solution.std("q", 0.25)]]


def saved_and_stopped(comm, kind, folder):
    solution = solved(comm, kind)
    solution.save(f"{folder}/solution.h5")
    message = raised(lambda: solved(comm, kind, stop=0.18, checkpoint=f"{folder}/progress.h5"))
    return readings(solution), solution.estimate_error().q, message


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.validation
def test_two_ranks_save_what_one_computes_loads_and_resumes(tmp_path, kind):
    values, estimate, message = on_ranks(2, saved_and_stopped, kind, tmp_path)[0]
    assert message == "RuntimeError: stopped"
    assert 0 < np.mean(np.array(values)[10:15] > 0.5) < 1
    assert_allclose(readings(bspde.load(tmp_path / "solution.h5", COMM)), values, atol=1e-11)
    for change in ("diffusion", "boundary", "obstacle", "dates"):
        with pytest.raises(bspde.BSPDEError, match="belongs to another problem"):
            solved(COMM, kind, change=change, checkpoint=tmp_path / "progress.h5")
    resumed = solved(COMM, kind, checkpoint=tmp_path / "progress.h5")
    assert_allclose(readings(resumed), values, atol=1e-6)
    assert resumed.estimate_error().q == pytest.approx(estimate, rel=0.02)


def test_a_loaded_solution_has_the_same_fields_and_region(tmp_path):
    solution = solved(COMM, "dates")
    solution.save(tmp_path / "a.h5")
    assert_allclose(readings(bspde.load(tmp_path / "a.h5", COMM)), readings(solution), atol=1e-11)

"""Options in Heston's model that are hard on the steps: long ones, far from Feller's condition."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.reference.contracts import SPOT, Contract

COMM = MPI.COMM_WORLD
SLOW = pytest.mark.validation
LONG_CALL = Contract("European", 1, 200, 10, 0.4, 0, variance=(0.16, 1, 2, -0.8))
WILD_PUT = Contract("European", -1, 100, 1, 0.2, 0, variance=(0.04, 0.5, 1, 0.1))
# With the spot at 75 and the strike at 100, this is worth three quarters as much.
FAR_CALL = Contract("European", 1, 400 / 3, 1, 0.2, 0.025, variance=(0.04, 1.5, 0.3, -0.9))


def around_strike(contract, below, above, cells):
    ends = np.log(contract.strike) + np.array([-below, above])
    return dolfinx.mesh.create_interval(COMM, cells, ends)


def in_all_modes(contract, mesh, steps, knots, **options):
    basis = bspde.eigenbasis(mesh, 2 * mesh.topology.index_map(1).size_global - 1)
    settings = {"scheme": "exponential", "steps": steps, "regression": bspde.Splines(knots)}
    return bspde.solve(contract.problem, basis, **settings, **options)


def test_the_closed_form_has_quantlibs_values():
    prices = LONG_CALL.price, WILD_PUT.price, 0.75 * FAR_CALL.price
    assert prices == pytest.approx([4.952, 5.5312, 0.061797], rel=5e-5)


def test_few_steps_over_ten_years_do_not_diverge(caplog):
    solution = in_all_modes(LONG_CALL, around_strike(LONG_CALL, 7, 7, 40), 24, 24)
    assert LONG_CALL.error(solution) < 1
    assert "Use more steps" in caplog.text


@SLOW
def test_the_estimate_shows_what_few_steps_leave_far_out_of_the_money():
    mesh = around_strike(FAR_CALL, 1.5, 1.5, 60)
    solution = in_all_modes(FAR_CALL, mesh, 24, 16, points=np.log(SPOT))
    assert 0.01 < FAR_CALL.error(solution) < 2 * solution.estimate_error().initial.q


@SLOW
@pytest.mark.parametrize(
    ("contract", "extent", "tol"),
    [
        (LONG_CALL, (7, 3.5, 60), 5e-2),
        (WILD_PUT, (2, 2, 150), 1e-2),
        (FAR_CALL, (2, 2, 150), 2e-2),
    ],
    ids=["long call", "wild put", "far call"],
)
def test_the_plain_call_meets_tol_at_the_spot(contract, extent, tol, caplog):
    mesh = around_strike(contract, *extent)
    solution = bspde.solve(contract.problem, mesh, tol=tol, points=np.log(SPOT))
    assert contract.error(solution) < min(tol, 2 * solution.estimate_error().initial.q)
    assert not caplog.text


@SLOW
def test_early_exercise_with_correlation_is_stable_in_fine_splines():
    put = replace(FAR_CALL, kind="American", sign=-1, strike=100, rate=0.06)
    mesh = around_strike(put, 1, 1, 16)
    coarse, fine = (
        in_all_modes(put, mesh, 40, knots).evaluate("q", 0.0, points=np.log(SPOT))
        for knots in (24, 96)
    )
    assert fine == pytest.approx(coarse, rel=1e-3)

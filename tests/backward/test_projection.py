"""The terminal value's projection, against the full rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde.backward.quadrature.kernel import project
from dolfinx_bspde.backward.quadrature.terminal import TerminalProjection
from tests.helpers.tables import tabulate
from tests.reference.local_features import heater

TERMINALS = {
    "a travelling wave": lambda x, w: np.cos(w + 2 * x[0]),
    "a moving spot": lambda x, w: heater(x, (np.tanh(w) / 2, 0), 0.02),
    "a speck": lambda x, w: np.cos(w) + w * heater(x, (0.3, 0.2), 2e-5) * 1e3,
    "a rare state": lambda x, w: x[0] * w + (abs(w - 1) < 0.004) * x[1] ** 2,
    "a moving jump": lambda x, w: 1.0 * (x[0] > w / 3),
}


@pytest.mark.parametrize("name", TERMINALS)
def test_it_agrees_with_the_full_rule_at_a_fraction_of_the_cost(disc_basis, name):
    evaluated = []

    def terminal(x, w):
        evaluated.append(x.shape[1] * len(w))
        return TERMINALS[name](x, w)

    tables = tabulate(disc_basis)
    call = bspde.Problem(1.0, terminal)._data.terminal_call(np.linspace(-3, 3, 2000)[:, None])
    found, cost = TerminalProjection()(tables, call), sum(evaluated)
    exact = project(tables.full, call)
    assert_allclose(found, exact, atol=1e-6 * abs(exact).max())
    # No few fields hold a jump that moves, so it gets the full rule.
    assert cost < 2000 * len(tables.full) * {"a moving jump": 1.5, "a speck": 0.7}.get(name, 0.3)

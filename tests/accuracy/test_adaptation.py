"""Adapted modes, against solves in all unknowns."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde.backward.quadrature.reduced_rules import LeastSquares
from tests.reference.direct import Direct, Elements, Periodic
from tests.reference.local_features import LOCAL_FEATURES, heater

TOL = 1e-3
SPOT = LOCAL_FEATURES["spot"]
long = pytest.mark.validation


def bump(x, centre, width=0.003):
    return np.exp(-((x[0] - centre) ** 2) / width)


def variants(mesh):
    """Problems with a local source, and options of their basis."""
    P, zero = bspde.Problem, lambda: 0.0
    kappa = 1 + 9 * ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.5, 1, 0)

    def source(x, w, q):
        return np.sin(q) - 40 * (1 + np.sin(w)) * bump(x, 0.3)

    def coupled(x, w, q, r):
        return [
            q[1] - 40 * np.cos(w[0]) * bump(x, 0.3),
            r[0][1] / 2 - 40 * np.sin(w[1]) * bump(x, 0.8),
        ]

    return {
        "Neumann": (P(0.2, zero, source), {"dirichlet": []}),
        "materials": (P(0.2, zero, source), {"diffusion": kappa, "potential": 2.0}),
        "multigrid": (P(0.2, zero, source), {"petsc_options": {"eps_type": "lobpcg"}}),
        "boundary values": (P(0.2, lambda x: x[0], source, boundary_values=lambda x: x[0]), {}),
        "system": (P(0.2, zero, coupled, components=2, state=bspde.Brownian(2)), {}),
        "chaos": (
            P(
                0.02,
                lambda x, path: bump(x, 0.6) * (1 + path.w.mean(axis=0)),
                state=bspde.WienerChaos(3),
            ),
            {},
        ),
    }


def gaps(solution, whole, state=None):
    """The relative distances of q and r at t = 0 and 3T/4."""

    def values(field):
        return (
            np.concatenate([values(f) for f in field]) if isinstance(field, list) else field.x.array
        )

    pairs = [
        (values(getattr(solution, name)(t, state)), values(getattr(whole, name)(t, state)))
        for name in "qr"
        for t in (0.0, 0.75 * solution.times[-1])
    ]
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)


def in_all_unknowns(mesh, options):
    options = {name: value for name, value in options.items() if name != "petsc_options"}
    unknowns = bspde.eigenbasis(mesh, 1, **options)._data.matrices.mass.size[0]
    return bspde.eigenbasis(mesh, unknowns, **options)


@pytest.fixture(scope="module")
def rod():
    return bspde.domains.interval(MPI.COMM_WORLD, h=1 / 30)


@pytest.mark.parametrize(
    "name", ["Neumann", "materials", "multigrid", "boundary values", "system", "chaos"]
)
def test_every_operator_and_state(rod, name):
    problem, options = variants(rod)[name]
    settings = {
        "scheme": "exponential",
        "steps": 16,
        "regression": bspde.Polynomials(4 if name != "chaos" else 1),
    }
    few = bspde.eigenbasis(rod, 3, **options)
    whole = bspde.solve(problem, in_all_unknowns(rod, options), **settings)
    adapted = bspde.solve(problem, few, adapt=True, **settings)
    assert gaps(adapted, whole) < TOL < gaps(bspde.solve(problem, few, **settings), whole) / 5
    assert len(adapted.basis) < 25
    assert_allclose(adapted.basis.eigenvalues[:3], few.eigenvalues, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[long] * (k > 0)) for k in range(16)])
def test_random_sources_and_terminal_values(rod, seed):
    between = np.random.default_rng(seed).uniform
    T, width, speed, sway = (
        10 ** between(-2, 0.5),
        10 ** between(-2.7, -1.5),
        between(-0.3, 0.3),
        between(0, 0.1),
    )
    centre, wind, rate, height = between(0.3, 0.7), between(-4, 4), between(-1, 3), between(-1, 1)

    def driver(t, x, w, q, r, grad_q):
        place = centre + speed * t / T + sway * np.tanh(w / T**0.5)
        return rate * np.sin(q) + r / 2 + wind * grad_q[0] - 20 * bump(x, place, width)

    problem = bspde.Problem(T, lambda x, w: height * np.cos(w / T**0.5 + 3 * x[0]), driver)
    adapted = bspde.solve(problem, bspde.eigenbasis(rod, 2), adapt=True, scheme="exponential")
    settings = {
        "scheme": "exponential",
        "steps": adapted.times,
        "regression": adapted.settings.regression,
    }
    assert gaps(adapted, bspde.solve(problem, in_all_unknowns(rod, {}), **settings)) < 1.5 * TOL


def held_against_all_unknowns(rod, problem, n, **settings):
    adapted = bspde.solve(problem, bspde.eigenbasis(rod, n), **settings or {"tol": 1e-2})
    same = {
        "scheme": "exponential",
        "steps": adapted.times,
        "regression": adapted.settings.regression,
    }
    return gaps(adapted, bspde.solve(problem, in_all_unknowns(rod, {}), **same))


@pytest.mark.parametrize(
    "state",
    [bspde.Brownian(), pytest.param(bspde.Diffusion(0, lambda: 0, lambda: 1), marks=long)],
    ids=repr,
)
def test_a_feature_that_only_rare_states_switch_on(rod, state):
    def terminal(x, state):
        return np.sin(np.pi * x[0]) + 100 * bump(x, 0.3) * np.maximum(state[0] - 0.25, 0)

    assert held_against_all_unknowns(rod, bspde.Problem(0.01, terminal, state=state), 4) < 1e-2


def test_a_brief_pulse_that_the_steps_resolve(rod):
    def driver(t, x, w):
        return -1e4 * np.exp(-(((t - 0.76) / 0.002) ** 2)) * bump(x, 0.3) * (2 + np.sin(w))

    steps = np.union1d(np.linspace(0, 1, 17), np.linspace(0.752, 0.768, 33))
    problem = bspde.Problem(1.0, lambda x: np.sin(np.pi * x[0]), driver)
    assert (
        held_against_all_unknowns(rod, problem, 4, steps=steps, adapt=True, scheme="exponential")
        < TOL
    )


@long
def test_a_local_reaction_whose_error_builds_up(rod, caplog):
    problem = bspde.Problem(
        1.0,
        lambda x, w: np.sin(np.pi * x[0]) * np.exp(w / 4),
        lambda x, q: -100 * bump(x, 0.3, 9e-4) * q,
    )
    assert held_against_all_unknowns(rod, problem, 16) < 1e-2
    assert "self-check" not in caplog.text


def test_a_forward_field_keeps_its_own_modes(rod):
    """The driver is linear in y, so q(0) answers to the mean of y."""
    basis = bspde.eigenbasis(rod, 2)
    equation = bspde.control.HeatEquation(
        0.2, initial=lambda x: np.sin(np.pi * x[0]), noise=lambda y: 0.5 * y
    )
    state = bspde.control.ForwardField(equation, basis)
    problem = bspde.Problem(0.2, lambda: 0.0, lambda x, y: -40 * bump(x, 0.3) * y, state=state)
    solution = bspde.solve(problem, basis, adapt=True, scheme="exponential", steps=64)

    def mean_driver(t, x):
        return -40 * bump(x, 0.3) * np.exp(-(np.pi**2) * t) * np.sin(np.pi * x[0])

    direct = Direct(Elements(rod), Periodic(1), 0.2, lambda: 0.0, mean_driver, 64)
    exact, found = direct.fields(0, 0.0)[0], solution.q(0.0).x.array[direct.elements.free]
    assert np.linalg.norm(found - exact) < 3 * TOL * np.linalg.norm(exact)


def test_modes_that_suffice_are_kept(sines):
    problem = bspde.Problem(1.0, lambda x, w: np.sin(x[0]) * np.cos(w), lambda q, r: q + r)
    assert bspde.solve(problem, sines, tol=TOL).basis is sines


def test_a_plain_solve_warns_of_its_modes_and_an_adapted_basis_serves_again(small_basis, caplog):
    problem = bspde.Problem(*SPOT)
    plain = bspde.solve(problem, small_basis, scheme="exponential")
    said = float(re.search(r"miss about (\d+.\d)% of q.*adapt=True", caplog.text)[1]) / 100
    caplog.clear()
    adapted = bspde.solve(problem, small_basis, scheme="exponential", adapt=True)
    again = bspde.solve(problem, adapted.basis, scheme="exponential")
    assert not caplog.text
    assert 1 / 2 < said / gaps(plain, adapted) < 2
    assert again.basis is adapted.basis
    assert gaps(again, adapted) < TOL
    elsewhere = bspde.Problem(0.25, lambda: 0.0, lambda x: heater(x, (-0.4, 0), 0.005))
    bspde.solve(elsewhere, adapted.basis)
    assert "adapt=True" in caplog.text


def test_postprocessing_an_adapted_solution(rod):
    problem, _ = variants(rod)["Neumann"]
    settings = {"scheme": "exponential", "steps": 16}
    basis = bspde.solve(
        bspde.Problem(0.2, lambda: 0.0, lambda x: bump(x, 0.32)),
        bspde.eigenbasis(rod, 6),
        adapt=True,
    ).basis
    solution, whole = (
        bspde.solve(problem, b, **settings) for b in (basis, in_all_unknowns(rod, {}))
    )
    plain, better = (
        abs(solution.q(0.0, postprocess=p).x.array - whole.q(0.0).x.array).max()
        for p in (False, True)
    )
    assert better < plain / 5


def test_compression_keeps_what_a_terminal_layer_needs(caplog):
    """q_T misfits the walls. Modes that hold only the fits leave 3e-3, round after round."""
    fine = bspde.domains.interval(MPI.COMM_WORLD, h=1 / 400)
    with caplog.at_level("INFO", "dolfinx_bspde"):
        bspde.solve(bspde.Problem(*LOCAL_FEATURES["flat"]), fine, tol=TOL, space="modes")
    _, second, third, *_ = map(float, re.findall(r"^modes +(\S+)", caplog.text, re.MULTILINE))
    assert second < TOL
    assert third < TOL / 10


def test_a_round_inherits_the_rule_of_the_richer_sweep(disc, monkeypatch, caplog):
    sizes, build = [], LeastSquares.build

    def recorded(self, snapshots, missed, *rest):
        rule = build(self, snapshots, missed, *rest)
        sizes.extend([rule.modes.shape[1]] * (not missed))
        return rule

    monkeypatch.setattr(LeastSquares, "build", recorded)
    with caplog.at_level("INFO", "dolfinx_bspde"):
        solution = bspde.solve(bspde.Problem(*SPOT), disc, tol=1e-2, quadrature="reduced")
    first, second, *_ = map(int, re.findall(r"(\d+) modes, \d+ steps", caplog.text))
    assert solution._data.rule is not None
    assert sizes[0] == first
    assert second not in sizes[:3]


def test_bad_arguments(disc, sines):
    problem = bspde.Problem(*SPOT)
    with pytest.raises(ValueError, match="adapt=False, pass eigenbasis"):
        bspde.solve(problem, disc, adapt=False)
    with pytest.raises(TypeError, match="True or False"):
        bspde.solve(problem, sines, adapt=1e-3)


@long
def test_a_rule_for_adapted_modes_stays_while_it_saves_time(disc, caplog):
    """No earlier solution guides its training, so it must learn q³ step by step."""
    problem = bspde.Problem(*LOCAL_FEATURES["torch"])
    basis = bspde.solve(problem, disc, tol=1e-2, space="modes").basis
    settings = {"scheme": "exponential", "steps": 64, "regression": bspde.Polynomials(4)}
    with caplog.at_level("INFO", "dolfinx_bspde"):
        caplog.clear()
        reduced = bspde.solve(problem, basis, samples=128, quadrature_tolerance=4e-5, **settings)
    assert caplog.text.count("enriching") > 6
    assert reduced._data.rule is not None
    full = bspde.solve(problem, basis, samples=128, quadrature="full", **settings)
    assert gaps(reduced, full) < 1e-4


def test_the_modes_make_room_for_a_mesh_whose_degree_is_fixed():
    """The mesh takes 0.7 of tol. These modes take 0.4, which would be little enough on another."""
    problem = bspde.Problem(0.1, lambda: 0.0, lambda x: -np.exp(-(((x[0] - 0.4) / 0.03) ** 2)))
    basis = bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD, h=0.04), 28, 2)
    solution = bspde.solve(problem, basis, tol=9.6e-4)
    k, x = np.pi * np.arange(1, 200)[:, None], np.linspace(0, 1, 500)
    loads = 0.06 * np.sqrt(np.pi) * np.sin(0.4 * k) * np.exp(-((0.015 * k) ** 2))
    exact = np.sum(loads * -np.expm1(-0.1 * k**2) / k**2 * np.sin(k * x), axis=0)
    gaps = solution.evaluate("q", 0.0, points=x) - exact
    assert np.linalg.norm(gaps) < 9.6e-4 * np.linalg.norm(exact)

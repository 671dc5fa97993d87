"""Adapted modes, against solves in all unknowns."""

import gc
import re
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from tests.helpers.launch import ROOT, on_ranks, raised
from tests.reference import point_values
from tests.reference.direct import Chebyshev, Direct, Elements, Periodic
from tests.reference.local_features import LOCAL_FEATURES, heater

TOL = 1e-3
SPOT = LOCAL_FEATURES["spot"]
POINTS = [(x, y) for x in np.linspace(-0.6, 0.7, 14) for y in np.linspace(-0.6, 0.6, 13)]
BRACKET = {
    "diffusion": {"steel": 1.0, "copper": 8.0},
    "dirichlet": "cooled",
    "robin": {"insulated": 2.0},
}
long = pytest.mark.validation


def assert_met(solution, direct, states=None):
    errors, estimate = direct.errors(direct.read(solution), states), solution.estimate_error()
    assert errors.max() < TOL
    assert len(solution.basis) <= 60
    assert 1 / 3 < max(estimate.total()) / errors.max() < 3, (errors, str(estimate))


@long
@pytest.mark.parametrize("name", LOCAL_FEATURES)
def test_a_mesh_and_a_tolerance(disc, name):
    """The reference has one degree more, so that the mesh's error counts too."""
    data = LOCAL_FEATURES[name]
    solution = bspde.solve(bspde.Problem(*data), disc, tol=TOL)
    steps = 192 if name in ("wind", "torch") else 64
    assert_met(
        solution,
        Direct(
            Elements(disc, 3), Periodic(15 if name == "source" else 9), *data, steps, halvings=4
        ),
    )


@long
def test_a_diffusion_that_moves_the_source(disc):
    def driver(x, state, q, r):
        return q * q * q + r / 2 - 100 * heater(x, (state[0], 0), 0.04)

    state = bspde.Diffusion(0.2, lambda state: -2 * state[0], lambda: 0.2)
    solution = bspde.solve(bspde.Problem(0.25, lambda: 0.0, driver, state=state), disc, tol=TOL)
    grid = Chebyshev(25, -0.45, 0.75, lambda y: -2 * y, lambda y: 0.2)
    direct = Direct(Elements(disc, 3), grid, 0.25, lambda: 0.0, driver, 64, halvings=4)

    def states(t):
        return 0.2 * np.exp(-2 * t) + 0.1 * np.sqrt(1 - np.exp(-4 * t)) * np.r_[-1.3, 0, 1.3]

    assert_met(solution, direct, states)


@long
def test_the_bracket_of_two_materials():
    data = bspde.read_mesh(ROOT / "meshes" / "bracket.geo", MPI.COMM_WORLD)
    tags = {name: group.tag for name, group in data.physical_groups.items()}
    basis = bspde.eigenbasis(data, 4, **BRACKET)
    problem = (
        0.25,
        lambda: 0.0,
        lambda x, w, q, r: q * q * q + r / 2 - 30 * (1 + np.sin(w)) * heater(x, (0.5, 0.25), 0.02),
    )
    solution = bspde.solve(bspde.Problem(*problem), basis, tol=TOL)
    dx, ds = (
        ufl.Measure(kind, data.mesh, subdomain_data=t)
        for kind, t in (("dx", data.cell_tags), ("ds", data.facet_tags))
    )

    def form(u, v):
        flux = ufl.dot(ufl.grad(u), ufl.grad(v))
        bulk = sum(kappa * flux * dx(tags[name]) for name, kappa in BRACKET["diffusion"].items())
        return bulk + sum(
            gamma * u * v * ds(tags[name]) for name, gamma in BRACKET["robin"].items()
        )

    elements = Elements(data.mesh, 3, form, data.facet_tags.find(tags[BRACKET["dirichlet"]]))
    assert_met(solution, Direct(elements, Periodic(9), *problem, 64, halvings=4))


@long
def test_the_ball_gets_elements_of_a_higher_degree():
    ball, data = bspde.domains.ball(MPI.COMM_WORLD, h=0.25), LOCAL_FEATURES["source"]
    solution = bspde.solve(bspde.Problem(*data), ball, tol=TOL)
    degree = solution.basis.V.ufl_element().degree
    assert degree > 2
    assert_met(solution, Direct(Elements(ball, degree + 1), Periodic(13), *data, 32, halvings=2))


def test_a_coarse_mesh_gets_a_higher_degree_and_a_hopeless_one_an_error():
    def driver(x, w):
        return -100 * (1 + np.sin(w)) * np.exp(-((x[0] - 0.4) ** 2) / 0.005)

    problem = bspde.Problem(0.1, lambda: 0.0, driver)
    coarse, hopeless, fine = (
        bspde.domains.interval(MPI.COMM_WORLD, h=h) for h in (0.1, 0.5, 0.1 / 8)
    )
    solution = bspde.solve(problem, coarse, tol=TOL)
    assert solution.basis.V.ufl_element().degree > 2
    direct = Direct(Elements(fine, 3), Periodic(3), 0.1, lambda: 0.0, driver, 64)
    x = np.linspace(0.05, 0.95, 19)
    exact = fem.Function(direct.elements.V)
    exact.x.array[direct.elements.free] = direct.fields(0, 0.0)[0]
    expected = point_values(exact, x)
    assert np.linalg.norm(point_values(solution.q(0.0), x) - expected) < TOL * np.linalg.norm(
        expected
    )
    with pytest.raises(bspde.ToleranceError, match="mesh alone") as caught:
        bspde.solve(problem, hopeless, tol=TOL)
    assert caught.value.solution.basis.V.ufl_element().degree > 2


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


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[long] * (k > 1)) for k in range(16)])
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
    "state", [bspde.Brownian(), bspde.Diffusion(0, lambda: 0, lambda: 1)], ids=repr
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


def test_bad_arguments(disc, sines):
    problem = bspde.Problem(*SPOT)
    with pytest.raises(ValueError, match="adapt=False, pass eigenbasis"):
        bspde.solve(problem, disc, adapt=False)
    with pytest.raises(TypeError, match="True or False"):
        bspde.solve(problem, sines, adapt=1e-3)


def spot(comm, folder):
    solution = bspde.solve(bspde.Problem(*SPOT), bspde.domains.disk(comm, h=0.1), tol=5e-3)
    solution.save(f"{folder}/spot.h5")
    solution.write(f"{folder}/spot.pvd", times=[0.0])
    return [point_values(field(0.0), POINTS) for field in (solution.q, solution.r)]


def test_the_ranks_agree_and_the_result_is_stored(tmp_path):
    parallel = on_ranks(2, spot, tmp_path)[0]
    loaded = bspde.load(tmp_path / "spot.h5")
    assert_allclose(point_values(loaded.q(0.0), POINTS), parallel[0], rtol=1e-10)
    assert "adapted modes" in repr(loaded.basis)
    gap = np.subtract(spot(MPI.COMM_WORLD, tmp_path), parallel)
    assert np.linalg.norm(gap) < 5e-3 * np.linalg.norm(parallel)


def interrupted(comm, path, fault):
    """The fault comes midway through the first sweep in elements of degree 3."""
    late_calls = []

    def driver(t, x, w, q, r):
        if len(q) > 100:  # in a sweep
            late_calls.append(t > 0.2)
            if fault and t < 0.1 and stored_degree(path) == 3:
                raise OSError("a passing fault")
        return SPOT[2](x, w, q, r)

    mesh, problem = bspde.domains.disk(comm, h=0.1), bspde.Problem(*SPOT[:2], driver)
    solution = bspde.solve(problem, mesh, tol=TOL, samples=256, checkpoint=path)
    return point_values(solution.q(0.0), POINTS), late_calls[0]


def fails(comm, path):
    return raised(lambda: interrupted(comm, path, True))


def stored_degree(path):
    with h5py.File(path, locking=False) as file:
        return file["adapted"].attrs["degree"]


@long
def test_a_checkpoint_keeps_the_adapted_modes_and_their_degree(tmp_path):
    assert "passing fault" in on_ranks(2, fails, tmp_path / "a.h5")[0]
    resumed, began_late = interrupted(MPI.COMM_WORLD, tmp_path / "a.h5", False)
    assert not began_late
    assert_allclose(
        resumed, interrupted(MPI.COMM_WORLD, tmp_path / "b.h5", False)[0], atol=TOL * resumed.max()
    )


def resources(comm):
    """The free communicators and the resident megabytes, after 5 and after 55 solves."""

    def census():
        gc.collect()
        copies = []
        with suppress(MPI.Exception):
            while True:
                copies.append(MPI.COMM_SELF.Dup())
        for copy in copies:
            copy.Free()
        return len(copies), resident_megabytes()

    mesh, counts = bspde.domains.disk(comm, h=0.15), []
    for k in range(55):
        bspde.solve(bspde.Problem(*LOCAL_FEATURES["source"]), mesh, tol=1e-2).q(
            0.0, postprocess=k % 2
        )
        counts += [census()] if k in (4, 54) else []
    return counts


def resident_megabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


@long
def test_fifty_solves_leak_neither_communicators_nor_memory(monkeypatch):
    monkeypatch.setattr("tests.helpers.launch.TIME_LIMIT", 280)  # the ranks share their cores
    for (free, megabytes), (later_free, later_megabytes) in on_ranks(2, resources):
        assert later_free >= free > 1000
        assert later_megabytes < megabytes + 10

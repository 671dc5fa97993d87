import json
import shutil
import subprocess

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j1

import dolfinx_bspde as bspde
from tests.helpers.launch import ROOT, on_ranks, system_environment
from tests.reference import J01, ground_state


@pytest.fixture(scope="module")
def linear(sines):
    """q = sin x exp(t - 1) (1 + W) and r = sin x exp(t - 1)."""
    return bspde.solve(bspde.Problem(1.0, lambda x, w: np.sin(x[0]) * (1 + w)), sines, steps=500)


@pytest.mark.parametrize("t", [0.0, 0.5, 0.3333, 1.0])
def test_fields_and_statistics_at_any_time(linear, t):
    profile = np.sin(linear.basis.V.tabulate_dof_coordinates()[:, 0]) * np.exp(t - 1)
    path = linear.path(seed=4)
    for field, factor in [
        (linear.q(t, 0.5), 1.5),
        (linear.r(t), 1),
        (linear.mean("q", t), 1),
        (linear.std("q", t), np.sqrt(t)),
        (linear.mean("r", t), 1),
        (linear.std("r", t), 0),
        (path.q(t), 1 + path.state(t)[0]),
    ]:
        assert_allclose(field.x.array, factor * profile, rtol=3e-3, atol=1e-6)


def test_a_sample_path_is_brownian(linear):
    increments = np.diff(linear.path(seed=1).states[:, 0])
    assert np.sum(increments**2) == pytest.approx(1, abs=0.2)


def test_bad_requests(linear, tmp_path):
    (tmp_path / "file").touch()
    for request, words in [
        (lambda: linear.q(1.1), "between 0 and T"),
        (lambda: linear.q(0.5, [1, 2]), "1 entries"),
        (lambda: linear.mean("z", 0.5), "one of 'q', 'r'"),
        (lambda: linear.write(tmp_path / "q.vtk"), ".pvd or .xdmf"),
        (lambda: linear.write(tmp_path / "file" / "q.pvd"), "Cannot write"),
    ]:
        with pytest.raises(bspde.BSPDEError, match=words):
            request()


def test_a_solve_is_quiet_off_a_terminal(sines, capfd):
    bspde.solve(bspde.Problem(1.0, lambda x: np.sin(x[0]), lambda q: q), sines, steps=1500)
    assert capfd.readouterr() == ("", "")


def write_output(comm, folder):
    basis = bspde.eigenbasis(bspde.domains.disk(comm, h=0.15), 3)
    problem = bspde.Problem(0.2, lambda w, mode: mode * (2 + w), coefficients={"mode": basis[0]})
    solution = bspde.solve(problem, basis, steps=2)
    for suffix in ("pvd", "xdmf"):
        solution.write(f"{folder}/q & r.{suffix}")
        basis.write(f"{folder}/modes.{suffix}")
    return solution.path(seed=1).states[:, 0]


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView's pvpython on the PATH")
@pytest.mark.validation
def test_paraview_reads_what_two_ranks_wrote(tmp_path):
    w = on_ranks(2, write_output, tmp_path)[0]
    files = [tmp_path / f"{stem}.{kind}" for stem in ("q & r", "modes") for kind in ("pvd", "xdmf")]
    script = ROOT / "tests" / "helpers" / "read_with_paraview.py"
    subprocess.run(["pvpython", script, *files], check=True, timeout=200, env=system_environment())
    readings = list(tmp_path.glob("*.json"))
    assert len(readings) == 6  # each .xdmf by both of ParaView's readers
    for file in readings:
        frames = json.loads(file.read_text())
        mode = ground_state(np.array(frames[0]["x"]).T) / (np.sqrt(np.pi) * j1(J01))
        if file.name.startswith("modes"):
            assert_allclose(frames[0]["mode_0"], mode, atol=1e-3)
            continue
        assert_allclose([frame["t"] for frame in frames], [0, 0.1, 0.2])
        for j, frame in enumerate(frames):
            factors = {"q_mean": 2, "q_std": np.sqrt(0.1 * j), "q_path_1": 2 + w[j], "r_std": 0}
            for name, factor in factors.items():
                decay = (1 + 0.1 * J01**2) ** (j - 2)
                assert_allclose(frame[name], factor * decay * mode, atol=2e-3)
        assert_allclose(frames[1]["r_mean"], mode, atol=1e-3)


def test_a_mesh_of_one_cell():
    basis = bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD, h=1.0), 1, dirichlet=[])
    solution = bspde.solve(bspde.Problem(1.0, lambda w: w**2), basis)
    assert_allclose(solution.q(0.0).x.array, 1.0)

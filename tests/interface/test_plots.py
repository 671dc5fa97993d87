import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde import control
from tests.helpers.launch import on_ranks


def linear(x):
    return x[0] + 2 * x[1] - 4 * x[2]


def slices(comm, folder):
    """Of a field that is known, the area that each shows and the error of its colours."""
    results = []
    for cell, level in [("tetrahedron", 0.3), ("hexahedron", 0.5)]:
        mesh = dolfinx.mesh.create_box(
            comm, [[0] * 3, [2, 1, 1]], [2] * 3, dolfinx.mesh.CellType[cell]
        )
        problem = bspde.Problem(1.0, linear, boundary_values=linear)
        figure = bspde.solve(problem, bspde.eigenbasis(mesh, 1), steps=2).plot(plane=(1, level))
        figure.savefig(f"{folder}/{comm.rank}/{cell}.png")
        for image in figure.axes[0].collections if figure.axes else ():
            x = np.array([path.vertices[:3] for path in image.get_paths()])
            wanted = linear([x[..., 0], level, x[..., 1]]).mean(axis=1)
            area = abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / 2
            results.append([area, abs(image.get_array() - wanted).max()])
    return results


@pytest.mark.validation
def test_a_solid_is_truly_sliced_and_rank_0_alone_draws(tmp_path):
    first, second = on_ranks(2, slices, tmp_path)
    assert_allclose(first, [[2, 0], [2, 0]], atol=1e-5)
    assert second == []
    assert [path.name for path in tmp_path.iterdir()] == ["0"]


def test_curves_show_the_fields_and_their_paths(sines):
    solution = bspde.solve(bspde.Problem(1.0, lambda x, w: np.sin(x[0]) * (1 + w)), sines, steps=8)
    q, r, course = solution.plot(0.5, 0.25).axes
    for field, axes in [("q", q), ("r", r)]:
        x, shown = axes.lines[0].get_data()
        assert_allclose(shown, solution.evaluate(field, 0.5, x, 0.25)[0], atol=1e-12)
    (peak,), _ = q.lines[1].get_data()
    final = np.sin(peak) * (1 + solution.path(seed=3).states[-1, 0])
    assert course.lines[3].get_ydata()[-1] == pytest.approx(final, rel=1e-5)
    assert peak == pytest.approx(np.pi / 2, abs=0.03)


def test_no_panel_is_blank(small_basis, sines):
    figure = bspde.solve(bspde.Problem(0.1, sines[0]), sines).plot()
    assert "0 everywhere: $r$" in figure.get_suptitle()
    assert len(figure.axes) == 2
    titles = [axes.get_title() for axes in small_basis.plot([0, -1]).axes]
    assert [title.split(":")[0] for title in titles] == ["mode 0", "mode 16"]
    problem = control.ControlProblem(control.HeatEquation(0.1, sines[0], noise=lambda y: y), nu=1.0)
    figure = control.optimize(problem, sines, steps=8, paths=8).plot()
    assert all(np.ptp(axes.lines[0].get_ydata()) > 0 for axes in figure.axes)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_rounding_and_fixed_boundaries_are_not_what_is_shown(sines):
    constant = bspde.eigenbasis(sines.V.mesh, 1, dirichlet=[]).plot()
    assert np.ptp(constant.axes[0].lines[0].get_ydata()) == 0
    problem = bspde.Problem(
        1.0, lambda x: np.cos(x[0] / 2) ** 4, boundary_values=lambda x: x[0] < 1
    )
    course = bspde.solve(problem, sines, steps=4).plot().axes[-1]
    assert np.ptp(course.lines[0].get_ydata()) > 0.02


def test_matplotlib_is_an_extra(sines, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.delitem(sys.modules, "dolfinx_bspde.interface.drawing", raising=False)
    monkeypatch.delattr(bspde.interface, "drawing", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD), 1).plot()

"""What the solver says of a tolerance agrees with its own figures."""

import numpy as np
import pytest

import dolfinx_bspde as bspde

PROBLEM = bspde.Problem(1.0, lambda x, w: np.sin(x[0]) * np.cos(1 + w), lambda q: q)


def test_a_solution_that_meets_tol_gives_no_advice(sines, tmp_path):
    solution = bspde.solve(PROBLEM, sines, tol=1e-2)
    solution.save(tmp_path / "a.h5")
    for each in (solution, bspde.load(tmp_path / "a.h5")):
        assert str(each.estimate_error()).endswith("tol = 0.01 is met.")
        assert "Refine" not in str(each.estimate_error())


@pytest.mark.parametrize(
    ("share", "verdict"), [(1.1, "could not be assured"), (0.9, "was not met")]
)
def test_a_refusal_says_on_which_side_of_tol_the_estimate_lies(sines, share, verdict):
    options = {"steps": 16, "scheme": "euler", "adapt": False}
    error = max(bspde.solve(PROBLEM, sines, **options).estimate_error().total())
    with pytest.raises(bspde.ToleranceError, match=verdict) as caught:
        bspde.solve(PROBLEM, sines, tol=share * error, **options)
    assert "Refine: time" in str(caught.value.solution.estimate_error())

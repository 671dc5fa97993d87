import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_bspde as bspde
from dolfinx_bspde.stochastic.sampling import REACH, STRIDE, Sampling
from dolfinx_bspde.stochastic.states.box import box_states
from dolfinx_bspde.stochastic.states.gaussian import GaussianLaw


@pytest.mark.parametrize("dim", [1, 2, 3, 7])
@pytest.mark.parametrize("count", [2048, 3001])
def test_every_few_samples_are_spread_like_all(dim, count):
    """Such subsets get amplified noise or no drift, and give the quantiles."""
    z = Sampling(3, count, range(count)).stratified_normals(dim, interleaved=True)
    assert len(np.unique(z, axis=0)) == count
    for stride in (2, 4, STRIDE):
        for some in (z[k::stride] for k in range(stride)):
            assert_allclose(some.mean(axis=0), 0, atol=0.06)
            assert_allclose(some.T @ some / len(some), np.eye(dim), atol=0.25)


def test_samples_do_not_depend_on_the_ranks():
    shares = [range(5), range(5, 5), range(5, 43), range(43, 100)]
    parts = [Sampling(1, 100, rows).stratified_normals(3, interleaved=True) for rows in shares]
    assert_array_equal(
        np.concatenate(parts), Sampling(1, 100, range(100)).stratified_normals(3, interleaved=True)
    )


def test_the_box_of_two_noises_reaches_far_to_every_side():
    state = bspde.Diffusion([0, 0], lambda: [0, 0], lambda: [[1, 0], [0, 1]])
    process = state.discretise(np.linspace(0, 1, 9), Sampling(0, 64, range(64), fills=True))
    corners = box_states(process.design(8).chart, REACH * np.array([[-1.0, -1.0], [1.0, 1.0]]))
    assert abs(corners).min() > 5


@pytest.mark.parametrize("stride", [2, 4, 8])
def test_every_few_paths_of_a_bundle_end_in_all_quadrants(stride):
    """Such subsets give a random diffusion's typical size, and the residuals."""
    ends = GaussianLaw(bspde.Brownian(2), np.linspace(0, 1, 3)).bundle(32, 0)[0][-1]
    for first in range(stride):
        quadrants = (ends[first::stride] > 0) @ [1, 2]
        assert np.bincount(quadrants).tolist() == [8 // stride] * 4

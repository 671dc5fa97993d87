"""The samples of a backward sweep: a normal law around the paths of the last simulation."""

import numpy as np

from ...stochastic.chart import Chart
from ...stochastic.protocols import Design
from ...stochastic.sampling import Sampling
from ...support.arrays import Array


class SamplingDistribution:
    """A process with samples but no step: the adjoint's scheme takes its own.

    A few noises drive all modes, so the paths alone are too thin to fit a slope in each. So each
    mode is spread further, by `jitter` (n,) deviations.
    """

    noises = 0

    def __init__(
        self, times: Array, mean: Array, covariance: Array, jitter: Array, sampling: Sampling
    ) -> None:
        self.times, self.sampling, n = times, sampling, len(jitter)
        self._means, self._covariances = mean[:, :n], covariance[:, :n, :n] + np.diag(jitter**2)
        self._z, self._index = (
            sampling.stratified_normals(n),
            np.array(sampling.rows, dtype=np.int64),
        )

    def design(self, j: int) -> Design:
        factor = np.linalg.cholesky(self._covariances[j])
        states, chart = self._means[j] + self._z @ factor.T, Chart.gaussian(factor, self._means[j])
        return Design(self._index, states, chart, self._z, np.ones(len(states)))

"""Each sample's own stiffness matrix in the modes, summed over all Gauss points."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...space.modal.factored import FactoredTable
from ...space.rule import Rule
from ...support.arrays import Array, slices
from ...support.parallel import collective
from ..quadrature.kernel import Call, evaluate_locally

_TABLE = 2**20  # The products of pairs of modes are held for so many numbers at a time.
_MATRICES = 2**23  # The samples that are gathered at a time have matrices of so many numbers.


def pointwise_matrices(rule: Rule, gradients: Sequence[FactoredTable], call: Call, n: int) -> Array:
    """∫ κ ∇φ_i · ∇φ_j, (samples, n + p, n), for this rank's samples of a symmetric κ. Collective.

    The samples travel to the points. The work is one product of the table of κ (samples, Q) with
    that of the pairs of modes (Q, n² / 2).
    """
    comm, size = rule.comm, rule.modes.shape[1]
    first, second = np.tril_indices(size, 0, n)
    packed = np.empty((call.samples, len(first)))
    batch = max(_MATRICES // len(first) // comm.size, 1)
    for rows in slices(max(comm.allgather(call.samples)), batch):
        gathered, counts = call[rows].gathered(comm)
        sums = np.zeros((gathered.samples, len(first)))
        with collective(comm):
            for points in slices(len(rule), max(_TABLE // max(len(first), gathered.samples), 64)):
                kappa = evaluate_locally(rule[points], gathered)
                call.integrand.require_finite(kappa, call.t)
                slopes = [table[points].T * np.sqrt(rule.weights[points]) for table in gradients]
                if call.integrand.width == 1:
                    pairs = [reduce(np.add, (each[first] * each[second] for each in slopes))]
                else:
                    pairs = [a[first] * b[second] for a in slopes for b in slopes]
                for entry, table in zip(kappa.T, pairs, strict=True):
                    sums += entry @ table.T
        comm.Reduce_scatter(sums, packed[rows], [count * len(first) for count in counts])
    places = np.empty((size, size), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return packed[:, places[:, :n]]

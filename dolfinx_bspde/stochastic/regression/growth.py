"""Ranks the Hermite terms that may join a downward closed set.

The *margin* of a set is the terms whose parents, of one power less, are all in it. A candidate's
coefficient in a fit's misfit is measured at the samples, and so has some noise. Among thousands of
candidates, the largest measured ones would be mostly noise. So each is first shrunk by p / (p +
noise), where p is the square that its parents foretell.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...support.arrays import Array, row_norms, slices
from ...support.parallel import total
from ..protocols import Misfit
from .hermite import Products, Term, without

_LEVELS = 3  # The likeliest candidates count as parents of further ones, so many times.
_LIKELY = 64  # So many do at least, or else a quarter of the set's size.
# The linear terms' share of the norm, times this, is the factor from a term to its child.
_DECAY = 0.7
_SURPRISE = 0.02  # This share of a misfit is expected in terms whose parents do not foretell it.
_CERTAIN = 16.0  # A square of so many times its noise counts, whatever was foretold.
_TABLE = 2**22  # So many values of candidates are held at a time.


def closure(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The terms in their order, each after all of its parents."""
    found: dict[Term, None] = {}

    def add(term: Term) -> None:
        if term not in found:
            for axis in dict.fromkeys(term):
                add(without(term, axis))
            found[term] = None

    for term in terms:
        add(term)
    return tuple(found)


def margin(terms: Sequence[Term], rank: int) -> list[Term]:
    """The terms whose parents are all in the set; and those with one power more of the same axes.

    The latter are there because the next power alone adds nothing to an even or an odd function.
    """
    known = set(terms)
    children: dict[Term, set[int]] = {term: set() for term in terms}
    for term in terms:
        for axis in term:
            children[without(term, axis)].add(axis)
    found: dict[Term, None] = {}
    for term in terms:
        axes = set(range(rank)).intersection(*(children[without(term, a)] for a in term))
        found |= {tuple(sorted((*term, axis))): None for axis in sorted(axes - children[term])}
    known |= found.keys()
    for term in [*found]:
        for axis in dict.fromkeys(term):
            if without(term, axis).count(axis) or len(term) != 2:
                higher = tuple(sorted((*term, axis)))
                if all(without(higher, a) in known for a in higher):
                    found[higher] = None
    return [*found]


def of_highest_rank(misfits: Sequence[Misfit]) -> list[Misfit]:
    """A chart may drop coordinates at some times, and then its terms mean other ones."""
    rank = max(each.design.chart.rank for each in misfits)
    return [each for each in misfits if each.design.chart.rank == rank]


def scored_candidates(terms: Sequence[Term], misfits: Sequence[Misfit]) -> tuple[list[Term], Array]:
    """Terms beyond a set, and the square that each should take from the misfits. Collective."""
    comm, rank = misfits[0].comm, misfits[0].design.chart.rank
    sizes = comm.bcast(np.sqrt(sum(row_norms(each.coefficients) ** 2 for each in misfits)))
    foretold = _foretold(dict(zip(terms, sizes.tolist(), strict=True)), rank)
    gains, noises, whole = _measured(Products(rank, [*foretold]), misfits)
    shares = np.array([*foretold.values()]) ** 2
    shares = (1 - _SURPRISE) * shares / (shares.sum() + 1e-300) + _SURPRISE / len(shares)
    shrunk = gains * (shares * whole / (shares * whole + noises + 1e-300)) ** 2
    return [*foretold], comm.bcast(np.maximum(shrunk, gains - _CERTAIN * noises))


def _foretold(sizes: dict[Term, float], rank: int) -> dict[Term, float]:
    """Candidates with the sizes that they would have in an exponential: c(t + a) = c(t) ρ_a / √k.

    Here k is the new power of the axis a.
    """
    known, found = dict(sizes), dict[Term, float]()
    linear = np.array([sizes.get((axis,), 0.0) for axis in range(rank)])
    ratios = (_DECAY * linear / (np.linalg.norm(linear) + 1e-300)).tolist()
    for _ in range(_LEVELS):
        for term in margin([*known], rank):
            if term not in found:
                parents = ((without(term, axis), axis) for axis in set(term))
                found[term] = min(
                    known.get(parent, found.get(parent, 0.0)) * ratios[a] / math.sqrt(term.count(a))
                    for parent, a in parents
                )
        likeliest = sorted(found.keys() - known.keys(), key=lambda term: (-found[term], term))
        chosen = closure([*known, *likeliest[: max(_LIKELY, len(sizes) // 4)]])
        known |= {term: found[term] for term in chosen if term not in known}
    return found


def _measured(products: Products, misfits: Sequence[Misfit]) -> tuple[Array, Array, float]:
    """The squares of the misfits' projections on each product, their noise, and the misfits'."""
    gains, noises, whole = np.zeros(products.count), np.zeros(products.count), 0.0
    for misfit in misfits:
        z, weights, comm = misfit.design.z, misfit.design.weights, misfit.comm
        weighted = weights[:, None] * misfit.values
        squares = np.c_[weights, row_norms(weighted) ** 2]
        whole += comm.allreduce(float(np.sum(weighted * misfit.values)))
        for some in slices(products.count, max(_TABLE // comm.allreduce(len(z), op=max), 1)):
            table = products(z, some).T
            sums = total(comm, np.c_[table**2 @ squares, table @ weighted])
            gains[some] += row_norms(sums[:, 2:]) ** 2 / sums[:, 0]
            noises[some] += sums[:, 1] / sums[:, 0]
    return gains, noises, whole

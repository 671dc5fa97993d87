"""The proper orthogonal decomposition (POD) of a sweep's fits."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ...stochastic.fit import Fit
from ...stochastic.trajectory import Trajectory
from ...support.arrays import Array

type Mass = Callable[[Array], Array]
"""Multiplies fields (..., size) with the matrix of their L² product."""

_BLOCK = 128  # So many snapshots at a time make products that are large enough for BLAS.
_ADDED = 24  # Of those, so many that the modes hold worst give the next modes.
_RESOLVED = 1e-6  # A Gram matrix cannot tell this share of its strongest direction from rounding.
_FINEST = 3e-7  # A misfit is the difference of two squares, and so is not known more closely.
# A field that all but vanishes has no relative error. So its size is at least this share of its
# largest coefficient; and that of r, of q / √T.
_FLOOR = 1e-3


def proper_modes(
    trajectory: Trajectory, continuation: Mapping[int, Fit], mass: Mass, precision: float
) -> tuple[Array, Array]:
    """Orthonormal fields (count, size) that hold all fits, and the singular value of each.

    The snapshots are the fits' coefficients, each divided by the size of its field at its time. The
    modes leave about `precision` of each. They are collected block by block, since all snapshots
    together are as large as the sweep's result, and are then ranked by one small decomposition.
    """
    precision, size = max(precision, _FINEST), trajectory.q[0].shape[-1]
    modes, duals, gram = np.empty((0, size)), np.empty((0, size)), np.empty((0, 0))
    for block in _blocks(_snapshots(trajectory, continuation, mass)):
        squares, along = _squares(block, mass), block @ duals.T
        allowed = np.maximum(precision**2, _FINEST**2 * squares)
        while (excess := (squares - np.sum(along**2, axis=1)) / allowed).max() > 1:
            worst = np.argsort(-excess)[:_ADDED]
            new = _orthonormal(block[worst] - along[worst] @ modes, mass, precision / 2)
            new = _orthonormal(new - (new @ duals.T) @ modes, mass, 1 / 2)
            if not len(new):
                break
            modes, duals = np.r_[modes, new], np.r_[duals, mass(new)]
            along = np.c_[along, block @ duals[-len(new) :].T]
        gram = np.pad(gram, (0, len(modes) - len(gram))) + along.T @ along
    if not len(modes):  # Both q and r are 0.
        return _orthonormal(np.ones((1, size)), mass, 0.0), np.zeros(1)
    squares, axes = np.linalg.eigh(gram)
    squares = np.maximum(squares, (_RESOLVED / 30) ** 2 * squares[-1])[::-1]
    kept = squares > precision**2
    return axes[:, ::-1][:, kept].T @ modes, np.sqrt(squares[kept])


def extended(modes: Array, fields: Array, mass: Mass) -> Array:
    """Orthonormal modes (count, size), with those more that hold some fields to rounding."""
    for field in fields[:, None]:
        rest = _orthonormal(field - (mass(field) @ modes.T) @ modes, mass, 0.0)
        if len(rest):
            modes = np.r_[modes, _orthonormal(rest - (mass(rest) @ modes.T) @ modes, mass, 1 / 2)]
    return modes


def _snapshots(
    trajectory: Trajectory, continuation: Mapping[int, Fit], mass: Mass
) -> Iterator[Array]:
    root = np.sqrt(trajectory.law.times[-1])
    for j, (q, r) in enumerate(zip(trajectory.q, trajectory.r, strict=True)):
        raised, least = trajectory.raised.get(j, {}), 0.0
        for fit in filter(None, [q, continuation.get(j), raised.get("q")]):
            rows, size = _scaled(fit, mass, least)
            least = max(least, size)
            yield rows
        for fit in filter(None, [r, raised.get("r")]):
            yield _scaled(fit, mass, _FLOOR * least / root)[0]


def _scaled(fit: Fit, mass: Mass, least: float) -> tuple[Array, float]:
    """The coefficients (count, size) over the field's size at typical states, and that size."""
    rows, typical = (a.reshape(-1, fit.shape[-1]) for a in (fit.coefficients, fit.typical()))
    largest = rows[[np.einsum("ki,ki->k", rows, rows).argmax()]]
    size = max(np.sqrt(_squares(np.r_[typical, _FLOOR * largest], mass).max()), least)
    return rows / (size or 1.0), size


def _blocks(snapshots: Iterator[Array]) -> Iterator[Array]:
    waiting: list[Array] = []
    for rows in snapshots:
        waiting.append(rows)
        if sum(map(len, waiting)) >= _BLOCK:
            yield np.concatenate(waiting)
            waiting = []
    if waiting:
        yield np.concatenate(waiting)


def _squares(fields: Array, mass: Mass) -> Array:
    return np.einsum("ki,ki->k", fields, mass(fields))


def _orthonormal(fields: Array, mass: Mass, least: float) -> Array:
    """The directions in which some fields are stronger than `least`."""
    squares, axes = np.linalg.eigh(fields @ mass(fields).T)
    kept = squares > max(least**2, _RESOLVED**2 * squares.max(initial=0.0))
    return (axes[:, kept] / np.sqrt(squares[kept])).T @ fields

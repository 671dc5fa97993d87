"""The kernel: rebuild fields at the points, evaluate an integrand, project it onto the modes."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse import issparse

from ...space.modal.factored import FactoredTable
from ...space.rule import Rule
from ...support.arrays import Array, flatten_rows, slices
from ...support.errors import InputError
from ...support.parallel import Comm, anywhere, collective, total

# The fields of a block stay in the level-2 cache, and its products are still large enough for BLAS.
_BLOCK = 2**15
_BLOCK_SAMPLES = 256
# A sparse product gains nothing from more samples, and all their points are held at once.
_SPARSE_SAMPLES = 32
_HELD = 2**23  # So on a large mesh there are fewer, for at most this many values.
_EXCHANGE_SAMPLES = 1024  # So many are gathered at a time, which bounds the buffers.
# BLAS rounds by the block's shape, and a steep callable magnifies that up to this.
_ROUNDING = 1e-5


class Integrand(Protocol):
    """A pointwise function of fields.

    Attributes:
        names: The arguments it needs.
        width: The number of fields it returns.
        role: What messages call it.
    """

    names: tuple[str, ...]
    width: int
    role: str

    def __call__(self, arguments: Mapping[str, Any], samples: int, points: int) -> Array:
        """Values that broadcast to (width, samples, points)."""

    def require_finite(self, values: Array, t: float) -> None:
        """Raise, naming the source, if the values hold a NaN or an infinity."""


@dataclass(frozen=True)
class Call:
    """An integrand with its arguments for a number of samples.

    Attributes:
        modal: Fields, as coefficients (samples, ..., n).
        plain: Arguments that do not vary in space, (samples, ...).
    """

    integrand: Integrand
    t: float
    samples: int
    modal: dict[str, Array]
    plain: dict[str, Array]

    @classmethod
    def of(
        cls,
        integrand: Integrand,
        t: float,
        samples: int,
        modal: Mapping[str, Array],
        plain: Mapping[str, Array],
    ) -> "Call":
        """The call with only those arguments that the integrand needs."""
        needed = {name.removeprefix("grad_") for name in integrand.names} | set(integrand.names)
        modal, plain = ({k: v for k, v in part.items() if k in needed} for part in (modal, plain))
        return cls(integrand, t, samples, modal, plain)

    @property
    def varies(self) -> bool:
        """Whether the samples can differ."""
        return bool(self.modal or self.plain)

    def __getitem__(self, rows: slice | Array) -> "Call":
        count = len(range(self.samples)[rows]) if isinstance(rows, slice) else len(rows)
        modal, plain = ({k: v[rows] for k, v in part.items()} for part in (self.modal, self.plain))
        return Call(self.integrand, self.t, count, modal, plain)

    def joined(self, other: "Call") -> "Call":
        """With the samples of a like call after its own."""
        modal, plain = (
            {name: np.concatenate([values, more[name]]) for name, values in own.items()}
            for own, more in ((self.modal, other.modal), (self.plain, other.plain))
        )
        return replace(self, samples=self.samples + other.samples, modal=modal, plain=plain)

    def gathered(self, comm: Comm) -> tuple["Call", list[int]]:
        """The samples of all ranks, and how many each gave."""
        if comm.size == 1:
            return self, [self.samples]
        counts, *parts = zip(*comm.allgather((self.samples, self.modal, self.plain)), strict=True)
        modal, plain = (
            {k: np.concatenate([p[k] for p in part]) for k in part[0]} for part in parts
        )
        return replace(self, samples=sum(counts), modal=modal, plain=plain), list(counts)


def project(rule: Rule, call: Call) -> Array:
    """The coefficients (samples, width, n) of the integrand, for this rank's samples.

    With a distributed rule this is collective: the samples travel to the points, in batches.
    """
    return _test_against(rule, call, rule.tests)


def integrals(rule: Rule, call: Call) -> Array:
    """As `project`, but the plain integrals (samples, width)."""
    return _test_against(rule, call, np.ones((len(rule), 1)))[..., 0]


def project_flux(rule: Rule, call: Call) -> Array:
    """As `project`, for a vector against the modes' gradients: (samples, n)."""
    tested = _test_against(rule, call, np.hstack(list(rule.gradients)))
    return np.einsum(
        "maan->mn", tested.reshape(call.samples, *[len(rule.gradients)] * 2, rule.modes.shape[1])
    )


def project_shared(rule: Rule, call: Call) -> Array:
    """As `project`, for a few samples that all ranks of the rule pass alike and all get back."""
    with collective(rule.comm):
        partial = _test_locally(rule, call, rule.tests)
    return total(rule.comm, partial)


def evaluate(rule: Rule, call: Call) -> Array:
    """The integrand at this rank's points, (Q, samples, width), for a few samples.

    Collective if the rule is distributed; all its ranks must then pass the same samples.
    """
    with collective(rule.comm):
        return evaluate_locally(rule, call)


def require_pointwise(rule: Rule, call: Call) -> None:
    """Raise if a value depends on the other samples or points of its block. Collective."""
    some = rule[np.linspace(0, len(rule) - 1, min(len(rule), 9)).astype(int)]
    whole, part = evaluate(some, call)[2:-2, 1:-1], evaluate(some[2:-2], call[1:-1])
    size = abs(np.nan_to_num(whole, posinf=0.0, neginf=0.0)).max(initial=0.0)
    if anywhere(
        rule.comm, not np.allclose(part, whole, _ROUNDING, _ROUNDING * size + 1e-12, equal_nan=True)
    ):
        raise InputError(
            f"{call.integrand.role} must treat each sample and point by itself, but its values"
            " depend on which come together. Look for w[0], q[0] or r[0] with only one noise or"
            " component, np.max for np.maximum, a mean over an axis, or random numbers."
        )


def integrate(rule: Rule, values: Array) -> Array:
    """The coefficients (..., n) of point values (Q, ...). Collective if the rule is distributed."""
    weighted = np.moveaxis(values, 0, -1) * rule.weights
    sums = weighted.reshape(math.prod(values.shape[1:]), len(rule)) @ rule.modes
    return total(rule.comm, sums.reshape(*values.shape[1:], rule.modes.shape[1]))


def evaluate_locally(rule: Rule, call: Call) -> Array:
    """As `evaluate`, but it waits for no other rank."""
    result = np.empty((call.samples, call.integrand.width, len(rule)))
    for rows, points, values in _blocks(rule, call):
        result[rows, :, points] = values.swapaxes(0, 1)
    return np.moveaxis(result, -1, 0)


def _test_against(rule: Rule, call: Call, tests: Array) -> Array:
    comm = rule.comm
    if comm.size == 1:
        return _test_locally(rule, call, tests)
    result = np.empty((call.samples, call.integrand.width, tests.shape[1]))
    most = max(comm.allgather(call.samples))
    for rows in slices(most, max(1, _EXCHANGE_SAMPLES // comm.size)):
        batch, counts = call[rows].gathered(comm)
        with collective(comm):
            partial = _test_locally(rule, batch, tests)
        comm.Reduce_scatter(
            partial, result[rows], [c * math.prod(result.shape[1:]) for c in counts]
        )
    return result


def _test_locally(rule: Rule, call: Call, tests: Array) -> Array:
    if call.samples > 1 and not call.varies:
        return _test_locally(rule, call[:1], tests).repeat(call.samples, axis=0)
    result = np.zeros((call.samples, call.integrand.width, tests.shape[1]))
    with np.errstate(all="ignore"):
        if not isinstance(tests, np.ndarray):  # Such a table tests all of its points at once.
            most = min(_SPARSE_SAMPLES, _HELD // max(len(rule), 1))
            for rows in slices(call.samples, max(most, _BLOCK // max(len(rule), 1))):
                values = flatten_rows(evaluate_locally(rule, call[rows])).T
                weighted = np.multiply(values, rule.weights, order="F" if issparse(tests) else "C")
                result[rows] = (weighted @ tests).reshape(result[rows].shape)
            return result
        for rows, points, values in _blocks(rule, call):
            result[rows] += ((values * rule.weights[points]) @ tests[points]).swapaxes(0, 1)
    return result


def _blocks(rule: Rule, call: Call) -> Iterator[tuple[slice, slice, Array]]:
    names = call.integrand.names
    data = {name: rule.data[name] for name in names if name in rule.data}
    most = _BLOCK_SAMPLES if isinstance(rule.modes, np.ndarray) else _SPARSE_SAMPLES
    for rows in slices(call.samples, max(most, _BLOCK // max(len(rule), 1))):
        samples = rows.stop - rows.start
        modal = {name: np.moveaxis(values[rows], 0, -2) for name, values in call.modal.items()}
        plain = {name: np.moveaxis(v[rows], 0, -1)[..., None] for name, v in call.plain.items()}
        for values in plain.values():
            values.flags.writeable = False
        fields = {name: _field(rule.modes, c) for name, c in modal.items() if name in names}
        slopes = {
            f"grad_{name}": [_field(table, c) for table in rule.gradients]
            for name, c in modal.items()
            if f"grad_{name}" in names
        }
        for points in slices(len(rule), min(_BLOCK // samples, _BLOCK // 4)):
            arguments = {name: values[..., points] for name, values in data.items()}
            for name, field in fields.items():
                _add(arguments, name, field(points))
            for name, directions in slopes.items():
                _add(arguments, name, np.stack([field(points) for field in directions]))
            with np.errstate(all="ignore"):  # A NaN is reported later, once, with its time.
                values = call.integrand(
                    arguments | plain | {"t": call.t}, samples, points.stop - points.start
                )
            yield rows, points, values


def _field(table: Any, coefficients: Array) -> Callable[[slice], Array]:
    """Gives the values (..., samples, points) of fields (..., samples, n) at some of the points."""
    if isinstance(table, FactoredTable):
        return table.field(coefficients)
    if not issparse(table):
        return lambda points: coefficients @ table[points].T
    whole = table @ coefficients.reshape(-1, table.shape[1]).T
    return lambda points: whole[points].T.copy().reshape(*coefficients.shape[:-1], -1)


def _add(arguments: dict[str, Array], name: str, field: Array) -> None:
    """Set a field, adding what the rule holds under its name."""
    if name in arguments:
        field += arguments[name][..., None, :]
    arguments[name] = field

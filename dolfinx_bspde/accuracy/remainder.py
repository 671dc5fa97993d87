"""What the modes and the reduced rule miss of the finite-element solution.

The driver is frozen at the computed solution. Along a curve of states the equation is then a heat
equation, which is solved in the modes together with the operator's responses to their residual.
"""

from functools import cached_property

import numpy as np
from scipy.special import exprel

from ..backward.kernel import Call, evaluate, integrate, project_shared
from ..backward.skeleton import find_skeleton
from ..space.petsc import multiply
from ..space.resolvent import mass_solve
from ..space.subspace import Subspace, principal
from ..stochastic.trajectory import FieldName
from ..support.arrays import Array, flatten_rows, row_norms
from ..support.parallel import collective, on_root, total
from .snapshots import Snapshots
from .solution import SolutionData

_POINTS = 512  # at which all snapshots are read; they are dense where the modes are large
_WITNESSES = 3
_FEEDBACK_TIMES = 3  # rates change slowly, and each time costs two passes over the full rule
_MOST_GROWTH = 3.0  # times 1 / T, of a relative error; so few times say nothing of more
_NUDGE = 1e-4
_POSTPROCESSED = 1e-8  # the precision of one field, which costs little
_TINY = 1e-100


class _Field:
    """Snapshots of an integrand, as coefficients of the modes and a few fields outside them.

    Attributes:
        inside: (calls, K, components, n).
        outside: (Q, k), with the `mix` (calls, K, components, k) of its columns.
    """

    def __init__(
        self,
        solution: SolutionData,
        snapshots: Snapshots,
        calls: list[Call],
        allowed: Array,
        offsets: Array | None,
    ) -> None:
        full = solution.require_source("").tables.full
        n, width = len(solution.basis), calls[0].integrand.width
        columns = snapshots.columns(solution.basis.comm, calls, offsets)
        allowed = allowed.repeat(width)
        skeleton, table = find_skeleton(full, columns, allowed, n, _POINTS, _WITNESSES)
        modal, mix, _ = skeleton.fit(table)
        held = integrate(full, skeleton.values)[:, :n]
        shape = len(calls), snapshots.mix.shape[1], width
        self.inside, self.mix = (
            (modal.T + mix.T @ held).reshape(*shape, n),
            mix.T.reshape(*shape, len(mix)),
        )
        self.outside, self.leftover = (
            skeleton.values - full.modes[:, :n] @ held.T,
            skeleton.leftover,
        )


class Remainder:
    """The errors at some snapshots, to within `precision` times their `scales`. Collective.

    They count up to the time `until`. Arrays have the shape (times, K, components, functions).
    """

    def __init__(
        self,
        solution: SolutionData,
        snapshots: Snapshots,
        scales: Array,
        precision: float,
        until: float,
    ) -> None:
        self.snapshots, self.until, self._solution = snapshots, until, solution
        self._source = solution.require_source("postprocess")
        self._basis, self._problem = solution.basis, self._source.problem
        self._split = self._source.span.split[:, : len(self._basis)]
        self._comm, self._precision = solution.basis.comm, precision
        self._scales, self._steps = scales.clip(_TINY), np.diff(snapshots.times)
        # What eigenfunctions leave out decays at least as fast as they do.
        self.rates = rates = self._source.tables.rates[: len(self._basis)]
        slowest, typical = rates[[0, len(rates) // 4] if self._basis.is_adapted else [-1, -1]]
        self._memory = min(self._problem.T, 1 / (typical + _TINY))
        self._lasting = np.exp(-slowest * (self._problem.T - until))

    @cached_property
    def quadrature(self) -> Array:
        """What the full rule would add to the coefficients of the modes."""
        gaps, rule = np.zeros_like(self._computed), self._solution.rule
        if rule is not None and self._driver is not None:
            with collective(self._comm):
                reduced = [self.snapshots.mixed(project_shared(rule, call)) for call in self._calls]
            gaps[:-1] = self._held(np.array(reduced)[..., : len(self.rates)] - self._driver.inside)
        return _heat_flow(self.rates, self._steps, gaps[-1], gaps)

    @cached_property
    def missed(self) -> Array:
        """What the modes miss, in the coordinates of `space`."""
        whole, n = self.whole.copy(), len(self._basis)
        whole[..., :n] -= self._modal[0]
        return whole

    @cached_property
    def fed_back(self) -> Array:
        """What the modes' coefficients lose, as the driver hands the missed part back to them.

        That is of second order, but it shifts q's rate of growth, and so may build up from T on.
        """
        alpha, problem = self._modal[0], self._problem
        if len(self.space) == len(self._basis) or not problem.depends_on("q"):
            return 0 * alpha
        levels = np.unique(np.linspace(0, len(self._calls) - 1, _FEEDBACK_TIMES).astype(int))
        shifts, fading = np.transpose([self._feedback_at(j) for j in levels.tolist()])
        times, relative = self.snapshots.times, np.zeros(len(alpha))
        for j, h in reversed(list(enumerate(self._steps))):
            shift, rate = (np.interp(times[j], times[levels], v) for v in (shifts, fading))
            rate = max(rate, -_MOST_GROWTH / problem.T)
            relative[j] = np.exp(-h * rate) * relative[j + 1] + h * exprel(-h * rate) * shift
        return relative[:, None, None, None] * alpha

    def _feedback_at(self, j: int) -> tuple[float, float]:
        """The shift in q's rate, and how fast a relative error fades, on the path that counts most.

        With J the driver's slope, these are ⟨J q, missed⟩ and ⟨J q - f, q⟩, over ‖q‖².
        """
        snapshots, problem, full = self.snapshots, self._problem, self._source.tables.full
        k = int(np.argmax(row_norms(self._modal[0][j]) * ~snapshots.is_r))
        row, (t, states, q, r) = snapshots.mix[:, k].argmax(), self._fields[j]
        inner = self._inner(q[row])
        q = q[row] + _NUDGE * np.array([0, 1])[:, None, None] * (
            inner @ np.eye(*self._split.T.shape)
        )
        r = np.array([r[row], (1 + _NUDGE) * r[row]])
        assert problem.driver is not None
        f = np.nan_to_num(
            evaluate(full, problem.call(problem.driver, t, states[[row, row]], q=q, r=r))
        )
        slope, square = (f[:, 1] - f[:, 0]) / _NUDGE, np.sum(inner**2) + 1e-300
        loads = self._source.elements.points[0].loads(slope)[self._basis.matrices.free]
        missed = self.missed[j, k] / snapshots.mix[row, k]
        shift = np.sum(self.space.coordinates(loads).T * missed)
        return shift / square, np.sum(
            integrate(full, slope - f[:, 0])[:, : len(self.rates)] * inner
        ) / square

    @cached_property
    def whole(self) -> Array:
        """The solution in all unknowns, likewise."""
        if len(self.space) == len(self._basis):
            return self._modal[0]
        return self.solved_in(*self.space.diagonalised())

    def solved_in(self, rates: Array, vectors: Array) -> Array:
        """Galerkin's solution in some Ritz vectors of `space`, likewise."""
        alpha, final, forcing = (values @ vectors for values in self._data)
        last = max(self.snapshots.driven - 1, 0)
        late = _heat_flow(rates, self._steps[last:], final, forcing[last:])
        # Before the layer, only the gap to α is integrated: its forcing is small, and may be crude.
        residual = forcing[:last] - rates * alpha[:last]
        gaps = _heat_flow(rates, self._steps[:last], late[0] - alpha[last], residual)
        return np.r_[alpha[:last] + gaps[:last], late] @ vectors.T

    @cached_property
    def _data(self) -> tuple[Array, Array, Array]:
        """α, the terminal value and the forcing less α's own change, in `space`'s coordinates."""
        extra = [(0, 0)] * 3 + [(0, len(self.space) - len(self._basis))]
        alpha, in_layer = self._modal
        forcing = self.rates * alpha[:-1]
        forcing[max(self.snapshots.driven - 1, 0) :] = in_layer
        alpha, forcing = np.pad(alpha, extra), np.pad(forcing, extra)
        if self._driver is not None:
            forcing -= self._held(self._driver.mix @ self._coordinates(self._driver))
        return alpha, alpha[-1] + self._terminal.mix[0] @ self._coordinates(self._terminal), forcing

    @cached_property
    def space(self) -> Subspace:
        """The modes first, and then the responses to what they leave of the equation."""
        basis, elements = self._basis, self._source.elements
        matrices, least = basis.matrices, self._precision
        space, *loads = self._with_terminal(self._lasting)
        fields, mixes = [], []
        if self._driver is not None:
            fields, mixes = [self._loads(self._driver)], [self._held(self._driver.mix)]
        if basis.is_adapted:
            stiff = multiply(matrices.stiffness, basis.modes[matrices.free])
            fields.append(stiff - basis.dual_modes * basis.eigenvalues)
            mixes.append(self._modal[0][:-1])
        if fields and len(self._steps):
            mixes = [self._weighted(mix, slice(-1)) for mix in mixes]
            # A slow response builds up for longer than the shift lets it.
            longer = 1 + elements.shift * self._memory
            loads.append(longer * self._strongest(fields, mixes, least / self._memory))
        if (joined := np.hstack(loads)).shape[1]:
            space.add_responses(elements.solver, elements.shift, joined, least)
        return space

    def _with_terminal(self, weight: float) -> tuple[Subspace, Array]:
        """The modes with what they miss of q_T, and loads whose responses hold its decay."""
        basis, matrices, shift = self._basis, self._basis.matrices, self._source.elements.shift
        space = Subspace(matrices, basis.modes[matrices.free], basis.dual_modes, basis.eigenvalues)
        mix = self._weighted(self._terminal.mix * weight, [-1])
        loads = self._strongest([self._loads(self._terminal)], [mix], self._precision)
        if loads.shape[1]:
            space.add(mass_solve(matrices, loads), self._precision)
        return space, shift * loads

    @property
    def is_compressible(self) -> bool:
        """Whether a part of `space` that holds the solution would also give it."""
        return True

    @property
    def unexplained(self) -> float:
        """A bound for the relative error from integrands too varied for a skeleton."""
        fields = [self._terminal, *filter(None, [self._driver])]
        return self._precision * max(field.leftover for field in fields)

    @cached_property
    def terminal_gaps(self) -> Array:
        """The norms of the part of q_T that these modes miss, and that any on this mesh would."""
        points, matrices = self._source.elements.points[0], self._basis.matrices
        terminal = self._terminal
        if not terminal.outside.shape[1]:
            return np.zeros(2)
        held = matrices.extend(mass_solve(matrices, self._loads(terminal)))
        gaps = terminal.outside, terminal.outside - points.values(held)
        grams = total(self._comm, np.array([(gap.T * points.weights) @ gap for gap in gaps]))
        mix = terminal.mix[0][~self.snapshots.is_r]
        return np.sqrt(abs(np.einsum("kci,gij,kcj->g", mix, grams, mix)) / len(mix))

    @cached_property
    def _fields(self) -> list[tuple[float, Array, Array, Array]]:
        """The time, the states, α and β wherever the driver is read."""
        snapshots, at = self.snapshots, self._solution.trajectory.at
        pairs = zip(snapshots.times[: snapshots.driven].tolist(), snapshots.states, strict=False)
        return [(t, states, at("q", t, states), at("r", t, states)) for t, states in pairs]

    @cached_property
    def _calls(self) -> list[Call]:
        problem = self._problem
        if problem.driver is None:
            return []
        return [problem.call(problem.driver, t, x, q=q, r=r) for t, x, q, r in self._fields]

    @cached_property
    def _driver(self) -> _Field | None:
        if not self._calls:
            return None
        allowed = self._precision * self._scales[: len(self._calls)] / self._memory
        return _Field(self._solution, self.snapshots, self._calls, allowed, None)

    @cached_property
    def _terminal(self) -> _Field:
        call = self._problem.terminal_call(self.snapshots.states[-1])
        allowed = self._precision * self._scales[-1] / max(self._lasting, _TINY)
        lifting = self._source.system.lifting(self._problem.T, self.snapshots.states[-1])
        return _Field(
            self._solution, self.snapshots, [call], allowed, lifting if lifting.any() else None
        )

    @cached_property
    def _computed(self) -> Array:
        """α where the driver is read and at T, and 0 in between."""
        alpha = np.zeros((len(self.snapshots.times), *self._terminal.inside.shape[1:]))
        for j, (_, _, q, _) in enumerate(self._fields):
            alpha[j] = self.snapshots.mixed(self._inner(q))
        alpha[-1] = self._terminal.inside[0]
        return alpha

    @cached_property
    def _modal(self) -> tuple[Array, Array]:
        """α at all times, and the constant forcing that takes it from T through the layer."""
        alpha, rates = self._computed + self.quadrature, self.rates
        if (last := self.snapshots.driven - 1) < 0:
            return alpha, np.zeros(1)
        h = self._steps[last:].sum()
        forcing = (alpha[last] - np.exp(-h * rates) * alpha[-1]) / (h * exprel(-h * rates))
        alpha[last:] = _heat_flow(rates, self._steps[last:], alpha[-1], self._held(forcing[None]))
        return alpha, forcing

    def _inner(self, coefficients: Array) -> Array:
        """Those of the modes in a field less its lifting."""
        return coefficients @ self._split

    def _held(self, values: Array) -> Array:
        """Values for each step, from those at the times where the driver is read."""
        return values[np.arange(len(self._steps)).clip(max=len(values) - 1)]

    def _weighted(self, mix: Array, times: slice | list[int]) -> Array:
        """Rows of relative sizes, whose squares sum to about those of the norms."""
        factors = self.snapshots.shares / self._scales
        return (mix * factors[times, :, None, None]).reshape(np.prod(mix.shape[:3]), mix.shape[3])

    def _strongest(self, fields: list[Array], mixes: list[Array], least: float) -> Array:
        """A few loads that stand for the mixes of these, down to an L² norm of `least`."""
        loads, mix = (
            np.hstack(fields),
            on_root(self._comm, lambda: np.linalg.qr(np.hstack(mixes), mode="r")),
        )
        loads = loads @ mix.T
        gram = (loads.T / self._basis.matrices.mass_diagonal) @ loads
        axes, strengths = principal(self._comm, gram, least)
        return loads @ (axes * strengths)

    def _loads(self, field: _Field) -> Array:
        if field not in self._known_loads:
            free, loads = self._basis.matrices.free, self._source.elements.points[0].loads
            is_empty = not field.outside.shape[1]
            self._known_loads[field] = (
                np.empty((len(free), 0)) if is_empty else loads(field.outside)[free]
            )
        return self._known_loads[field]

    @cached_property
    def _known_loads(self) -> dict[_Field, Array]:
        return {}

    def _coordinates(self, field: _Field) -> Array:
        return self.space.coordinates(self._loads(field)).T


def _heat_flow(rates: Array, steps: Array, final: Array, forcing: Array) -> Array:
    """Coefficients that decay from `final` back in time, under a constant forcing in each step."""
    values = np.empty((len(steps) + 1, *final.shape))
    values[-1] = final
    for j, h in reversed(list(enumerate(steps))):
        values[j] = np.exp(-h * rates) * values[j + 1] + h * exprel(-h * rates) * forcing[j]
    return values


def missed_at(solution: SolutionData, field: FieldName, t: float, state: Array) -> Array:
    """What the modes miss of a field at one state, (components, noises or 1, dofs)."""
    trajectory, comm = solution.trajectory, solution.basis.comm
    snapshots = Snapshots.at_state(comm, trajectory.law, t, state, field == "r")
    size = np.linalg.norm(trajectory.at(field, t, state[None]))
    scales = np.full((len(snapshots.times), len(snapshots.is_r)), size)
    remainder = Remainder(solution, snapshots, scales, _POSTPROCESSED, t)
    missed = remainder.missed[0].T
    columns = solution.basis.matrices.extend(remainder.space.functions(flatten_rows(missed)))
    return columns.T.reshape(*missed.shape[1:], -1)

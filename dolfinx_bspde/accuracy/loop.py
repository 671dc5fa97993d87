"""The one adaptive loop, of `solve` and of `optimize`: solve, estimate, refine.

A *plan* holds the choices of one solve, such as its modes and its steps. An *attempt* is the result
of a plan, with what is known of its errors. Each source of error is a `Cause`, which estimates its
own part and refines its own choices. The loop knows none of them.
"""

from collections.abc import Sequence
from typing import Protocol

from ..support.errors import FAILURES, BSPDEError


class Planned[Plan](Protocol):
    """An attempt, as far as the loop knows it."""

    @property
    def plan(self) -> Plan:
        """The choices that it was made with. Plans are compared with `==`."""


class Cause[Plan, Attempt](Protocol):
    """One source of error. Its methods are collective."""

    @property
    def is_urgent(self) -> bool:
        """Whether it is refined as soon as it is estimated.

        That suits a cause whose refinement would make the later causes' estimates worthless. If it
        changes the plan, they are not made.
        """

    def estimate(self, attempt: Attempt) -> None:
        """Record its error in the attempt, if that is worth measuring now."""

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        """The plan with its own choices refined; or unchanged, if it need not or cannot help."""


class Task[Plan, Attempt](Protocol):
    """What is to be solved. It keeps the attempt that the user is to get. Collective."""

    def solve(self, plan: Plan) -> Attempt:
        """Make an attempt."""

    def rescued(self, error: BSPDEError) -> Plan | None:
        """A plan that may succeed where `solve` raised, or None to end with an earlier result."""

    def review(self, attempt: Attempt, plan: Plan) -> Plan | None:
        """The plan that the other causes are to refine, given the urgent ones'; or None to end."""


def solve_adaptively[Plan, Attempt: Planned](
    task: Task[Plan, Attempt], causes: Sequence[Cause[Plan, Attempt]], first: Plan
) -> None:
    """Make attempts until the task ends, or no cause changes the plan. Collective."""
    plan: Plan | None = first
    while plan is not None:
        try:
            attempt = task.solve(plan)
        except FAILURES as error:
            plan = task.rescued(error)
        else:
            plan = _next_plan(task, causes, attempt)


def _next_plan[Plan, Attempt: Planned](
    task: Task[Plan, Attempt], causes: Sequence[Cause[Plan, Attempt]], attempt: Attempt
) -> Plan | None:
    plan = attempt.plan
    for cause in causes:
        cause.estimate(attempt)
        if cause.is_urgent and (plan := cause.refine(attempt, plan)) != attempt.plan:
            break
    if (plan := task.review(attempt, plan)) is None:
        return None
    for cause in causes:
        if not cause.is_urgent:
            plan = cause.refine(attempt, plan)
    return None if plan == attempt.plan else plan

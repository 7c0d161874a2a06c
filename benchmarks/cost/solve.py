"""Borrows the tangential solve of a real step, to run it for a chosen number of iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from unittest import mock

from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.system import Checks, Solution, StoppingRule, System

T = TypeVar("T")


class _Overruled:
    """Pays for the termination tests, and goes on whatever they say."""

    def __init__(self, rule: StoppingRule) -> None:
        self.measure, self._accepts = rule.measure, rule.accepts

    def accepts(self, values: list[float]) -> bool:
        self._accepts(values)
        return False


class Solve(NamedTuple):
    linearization: Linearization
    system: System
    rhs: Tensor
    rule: StoppingRule
    settings: dict[str, Any]

    def iterate(self, count: int) -> int:
        """Run MINRES and return its iterations, which fall short of `count` only if it reaches rounding level."""
        settings: dict[str, Any] = self.settings | {"checks": Checks(count)}
        return minres(self.system, self.rhs, _Overruled(self.rule), **settings).iterations

    def multiply(self, count: int) -> int:
        """Take only the two Jacobian products of each of `count` iterations."""
        here = self.linearization
        for _ in range(count):
            here.apply(here.local_transpose(here.c))
        return count


def within_step(step: Callable[[], object], experiment: Callable[[Solve], T]) -> T:
    """Take a step, and run `experiment` just before its tangential solve."""
    results: list[T] = []

    def intercept(system: System, rhs: Tensor, rule: StoppingRule, **settings: Any) -> Solution:
        if not results:
            results.append(experiment(Solve(built.call_args.args[0], system, rhs, rule, settings)))
        return minres(system, rhs, rule, **settings)

    with (
        mock.patch.object(Linearization, "__init__", autospec=True, side_effect=Linearization.__init__) as built,
        mock.patch("sisqo_torch.qp.subproblem.minres", intercept),
    ):
        step()
    return results[0]

"""Under `Constrained`, an `ExpectedConstraint` is an observed constraint that draws its own batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.constraints.batches import size_of
from sisqo_torch.constraints.declarations import ExpectedConstraint
from sisqo_torch.constraints.structure import Leaf, rebuild
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.loop_graph import transposed
from sisqo_torch.optim.wrapping.observer import Observer, Setting


class Expectation(Observer):
    def __init__(
        self, function: ConstraintFunction, declaration: ExpectedConstraint, setting: Callable[[], Setting]
    ) -> None:
        super().__init__(function.name, declaration, None, setting)
        self._function, self._nesting = function, None
        self._leaves: tuple[Leaf, ...] = ()

    def check(self) -> None:
        """The step itself calls it."""

    def _layout(self) -> tuple[Leaf, ...]:
        return self._leaves or (Leaf(self.name, self.shape, False),)

    def multipliers(self, like: Tensor) -> Any:
        y = super().multipliers(like)
        return rebuild(self._nesting, self._leaves, y) if self._leaves else y

    def _weighted(self, rows: Tensor, size: int) -> Tensor:
        """A short batch moves the mean only by its share."""
        state = self.state
        if state is None or size >= state.largest_batch or rows.shape != state.slow_mean.shape:
            return rows
        return state.slow_mean.lerp(rows, size / state.largest_batch).where(state.weight > 0, rows)

    def add_force(self, random: RandomState, setting: Setting) -> None:
        function, parameters, group = self._function, setting.parameters, setting.group
        assert function.batches is not None
        with random:
            function.batch = function.batches.draw(setting.like.device)
        with function.named, torch.enable_grad(), function.backward_shield():
            value = function.isolated(
                RandomState(setting.like.device, -random.seed), lambda: function.call(function.inputs(), setting.like)
            )
            self._leaves, self._nesting = value.leaves, value.nesting
            term = self(self._weighted(value.rows, size := size_of(function.batch)), None)
            assert self.state is not None
            self.state.largest_batch = max(self.state.largest_batch, size)
            parts = transposed(term, torch.ones_like(term), parameters, bool(self.by_backward))
        found = [
            (p, space.laid_out_like(p, part)) for p, part in zip(parameters, parts, strict=True) if part is not None
        ]
        reached, Jt_y = [p for p, _ in found], [part for _, part in found]
        if group is not None and not self.by_backward:
            Jt_y = space.mean_over_ranks(Jt_y, group)
        space.add_to_gradients(reached, Jt_y, setting.like + 1, creates=True)

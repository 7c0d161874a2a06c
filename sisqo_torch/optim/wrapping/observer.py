"""Gathers what the loop shows one `ObservedConstraint` between two steps, and pools it over calls and ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from sisqo_torch import internals, space
from sisqo_torch.constraints.limits import Limited, Limits, unchecked_rows
from sisqo_torch.constraints.means import Means, Trend
from sisqo_torch.constraints.response import Rates, step_per_gradient
from sisqo_torch.constraints.structure import Leaf, label
from sisqo_torch.derivatives.loop_graph import MultiplierTerm, needs_backward, shield_absent_rows, transposed
from sisqo_torch.diagnostics.watch import ENDING

_STRAGGLERS = 0.05  # of the examples


class Setting(NamedTuple):
    """What the optimizer tells its observers of the coming step."""

    parameters: Sequence[Tensor]
    rates: Rates
    measures: bool
    group: "dist.ProcessGroup | None"  # `None` in a single process
    like: Tensor


class _Call(NamedTuple):
    values: Tensor
    rows: Tensor | None
    y: Tensor


class Observer:
    def __init__(self, name: str, declaration: Limited, size: int | None, setting: Callable[[], Setting]) -> None:
        self.name, self.declaration, self.size, self._setting = name, declaration, size, setting
        internals.let_compiled_graphs_be_retained()
        self.state: Means | None = None
        self.shape: tuple[int, ...] = ()  # of all the rows
        self.by_backward: bool | None = None
        self._limits: tuple[object, Limits] | None = None
        self.clear()

    def clear(self) -> None:
        self.forget_gradients()
        self._was_called = False
        self.reached: list[Tensor] = []  # by the probe, on a step that measures
        self._probe_norms: Tensor | None = None
        self._trend: Trend | None = None

    def forget_gradients(self) -> None:
        self._calls: list[_Call] = []
        self._loss_factor: Tensor | float = 0.0
        self._gradient_norms: Tensor | None = None

    def multipliers(self, like: Tensor) -> Any:
        return like.clone() if self.state is None else self.state.average.view(self.shape).clone()

    def limits(self, like: Tensor) -> Limits:
        """They are laid out again unless they are the same numbers as before."""
        sides = self.declaration.lower, self.declaration.upper
        key = None if any(isinstance(side, Tensor) for side in sides) else (sides, self.shape, like.device, like.dtype)
        if key is None or self._limits is None or self._limits[0] != key:
            found = [unchecked_rows(self.declaration, leaf, like) for leaf in self._layout()]
            self._limits = key, Limits(*(torch.cat(side) for side in zip(*found, strict=True)))
        return self._limits[1]

    def _layout(self) -> tuple[Leaf, ...]:
        return (Leaf(self.name, self.shape, False),)

    def __call__(self, values: Tensor, index: Any) -> Tensor:
        if not values.requires_grad:
            raise ValueError(
                f"{label(self.name)} was shown values that have no gradient. Compute them from the model's output, and "
                "give a rate or a cost a surrogate's, as in hard + (soft - soft.detach())."
            )
        setting = self._setting()
        rows = self._rows(values, index, setting.like)
        if rows is None:
            shield_absent_rows(values)
        flat, state = values.reshape(-1).to(setting.like), self.state
        assert state is not None
        with torch.no_grad():
            seen, y = flat.clone(), state.y
            if rows is not None or setting.measures:
                chosen = slice(None) if rows is None else rows
                limits = Limits(*(side[chosen] for side in self.limits(setting.like)))
                if rows is not None:
                    y = state.for_examples(seen, limits, rows, setting.rates) if setting.rates.lr else y[rows]
                if setting.measures and self._probe_norms is None:
                    # All ranks must probe a mean along one direction, so that comes from the pooled past.
                    shown = state.last + (seen - seen) if rows is None else seen
                    self._probe(flat, state.probe(shown, limits, chosen), setting)
            call, self._was_called = _Call(seen, rows, y * (seen - seen == 0)), True
        return MultiplierTerm.apply(flat, call.y, lambda factor: self._record(call, factor, setting.like))

    def _rows(self, values: Tensor, index: Any, like: Tensor) -> Tensor | None:
        """Check the shapes, and return the rows that the examples of `index` stand for."""
        shape = tuple(values.shape) if self.size is None else (self.size, *values.shape[1:])
        if self.state is None:
            self.shape, self.state = shape, Means.started(like.new_zeros(math.prod(shape)))
        if shape != self.shape:
            raise ValueError(
                f"{label(self.name)} was shown values of shape {shape} after {self.shape}. Show it the batch's means, "
                "with the same shapes for every batch, or give it a size if each example has its own row."
            )
        if self.size is None:
            return None
        index = torch.as_tensor(index)
        if index.dtype not in (torch.int32, torch.int64) or index.ndim != 1 or index.shape != values.shape[:1]:
            raise ValueError(
                f"{label(self.name)} needs one integer index for each example, but got {index.dtype} of shape "
                f"{tuple(index.shape)} for values of shape {tuple(values.shape)}."
            )
        if index.is_cpu and len(index) and not 0 <= min(listed := index.tolist()) <= max(listed) < self.size:
            raise IndexError(f"{label(self.name)} has a size of {self.size}, and was given an index outside it.")
        width = math.prod(shape[1:])
        return (index.to(like.device)[:, None] * width + torch.arange(width, device=like.device)).flatten()

    def _probe(self, values: Tensor, w: Tensor, setting: Setting) -> None:
        parameters, group = setting.parameters, setting.group
        if self.by_backward is None:
            self.by_backward = needs_backward(values, parameters)
        if self.by_backward and group is not None and not any(map(space.is_sharded, parameters)):
            self.by_backward = None
            raise RuntimeError(
                f"{label(self.name)} cannot be measured through reentrant checkpointing under DistributedDataParallel. "
                "Pass use_reentrant=False to checkpoint()."
            )
        parts = transposed(values, w, parameters, self.by_backward)
        found = [(p, part) for p, part in zip(parameters, parts, strict=True) if part is not None]
        if not found:
            raise ValueError(f"{label(self.name)} does not depend on any trainable parameter of this optimizer.")
        self.reached, vector = [p for p, _ in found], [part for _, part in found]
        if group is not None and not self.by_backward:
            vector = space.mean_over_ranks(vector, group)
        self._probe_norms = space.norms(vector, w)

    def _record(self, call: _Call, factor: Tensor, like: Tensor) -> None:
        """Called in the loop's backward pass. The gradient is measured at its end, before any clipping."""
        self._calls.append(call)
        self._loss_factor = self._loss_factor + factor
        if self.reached:
            internals.after_backward(lambda: self.measure_gradient(like))

    def measure_gradient(self, like: Tensor) -> None:
        self._gradient_norms = space.gradient_norms(self.reached, like) / self._loss_factor

    def note_clipping(self, like: Tensor) -> None:
        """Keep the factor by which the loop has scaled the gradient, so that it can be measured again later."""
        if self._gradient_norms is not None:
            factor = space.gradient_norms(self.reached, like).norm() / self._gradient_norms.norm()
            self._loss_factor = factor.where(factor.isfinite() & (factor > 0), 1.0)

    def unmet(self, setting: Setting) -> Tensor:
        """While the steps are long, a few of many examples are always beyond their limits."""
        assert self.state is not None
        share = _STRAGGLERS if self.size and setting.rates.decay > ENDING else 0.0
        return self.state.unmet(self.limits(setting.like), share)

    def may_leap(self, like: Tensor) -> Tensor:
        """Whether J may outgrow the multipliers. Those of examples are not sized ahead, but from the values at hand."""
        if self.state is None or self.size or self._trend is None:
            return like.bool()
        return self.state.is_far(self.limits(like)) | self._trend.has_leapt

    def check(self) -> None:
        if self._calls:
            return
        if self._was_called:
            raise RuntimeError(
                f"{label(self.name)} was called, but its result took no part in backward(). Add it to the loss, as in "
                "(loss + constraint(values)).backward()."
            )
        raise RuntimeError(
            f"{label(self.name)} was not called since the last step. Show it the batch's values, and add its result to "
            "the loss, as in (loss + constraint(values)).backward()."
        )

    def update(self, step_norms: Tensor, setting: Setting, pressing: Tensor | int, share: Tensor | None) -> None:
        """The inner optimizer's step on `reached` had those norms. If the gradient was bounded, it got that `share`."""
        state, group = self.state, setting.group
        assert state is not None
        self._trend = Trend() if setting.measures else None
        if self._probe_norms is not None and self._gradient_norms is not None:
            responses = step_per_gradient(step_norms, self._gradient_norms, setting.rates)
            self._trend = state.measure(self._probe_norms, self._gradient_norms, responses, setting.rates)
        if self.size is None:
            values = self._calls[0].values
            if len(self._calls) > 1 or group is not None:
                (values,) = _pooled(torch.stack([call.values for call in self._calls])[None], group)
            limits = self.limits(values)
            if share is not None:
                state.drop_overrun(values, limits, share < 1)
            state.update(values, limits, setting.rates, self._trend, pressing)
            return
        values, index, y = (torch.cat(column) for column in zip(*self._calls, strict=True))
        count = len(index)
        if group is not None:
            table = values.new_full((2, 1, len(state.y)), torch.nan).index_copy_(
                2, index, torch.stack([values, y])[:, None]
            )
            (values, y), index = _pooled(table, group), torch.arange(len(state.y), device=index.device)
        state.update_examples(index, values, y, count * (1 if group is None else group.size()), setting.rates)


def _pooled(values: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    """The means over the second dimension and the ranks of what is finite, or NaN where nothing is."""
    seen = values.isfinite()
    sums = torch.stack([values.where(seen, 0.0), seen.to(values)]).sum(2)
    if group is not None:
        dist.all_reduce(sums, group=group)
    return sums[0] / sums[1]

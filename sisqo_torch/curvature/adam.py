"""g is Adam's momentum and H its diagonal (Kingma and Ba, 2015), both taken of the Lagrangian gradient g + Jᵀy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch import internals
from sisqo_torch.flat import as_real
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.state import Part, kept

Entries = dict[Tensor, dict[str, Any]]  # each parameter's "step", "exp_avg" and "exp_avg_sq"


class _Run(NamedTuple):
    """A stretch of the flat vector with one group and one count of steps."""

    group: dict[str, Any]
    steps: int

    def beta(self, index: int) -> float:
        return float(self.group["betas"][index])

    def bias(self, index: int) -> float:
        return 1 - self.beta(index) ** max(self.steps, 1)


class Moments:
    """Adam's running means on the flat vector, after one more `gradient` if that is given. `store` keeps them."""

    def __init__(self, entries: Entries, groups: Groups, gradient: Tensor | None) -> None:
        self._entries, self.groups = [entries[tensor] for tensor in groups.flat.tensors], groups
        self._spans = groups.spans([entry["step"] + (gradient is not None) for entry in self._entries])
        self.first, self.second = (
            groups.flat.join([e[name] for e in self._entries]) for name in ("exp_avg", "exp_avg_sq")
        )
        if gradient is not None:
            self.gradient = gradient
            for run, first, second, part in self._runs(self.first, self.second, gradient):
                first.lerp_(part, 1 - run.beta(0))
                second.mul_(run.beta(1)).addcmul_(part, part, value=1 - run.beta(1))

    def _runs(self, *vectors: Tensor) -> Iterator[tuple[Any, ...]]:
        """Yield each run with its stretch of each vector. A view costs as much as arithmetic on a small network."""
        for span, owner, steps in self._spans:
            parts = vectors if len(self._spans) == 1 else [vector[span] for vector in vectors]
            yield _Run(self.groups.param_groups[owner], steps), *parts

    def denominator(self) -> Tensor:
        roots = self.second.sqrt()
        for run, part in self._runs(roots):
            part.div_(math.sqrt(run.bias(1))).add_(max(float(run.group["eps"]), torch.finfo(part.dtype).tiny ** 0.5))
        return roots

    def mean(self, x: Tensor, denominator: Tensor, gain: Tensor | float = 1.0) -> Tensor:
        """The momentum, with the gradient that H turns into AdamW's decoupled weight decay."""
        mean = torch.empty_like(self.first)
        for run, part, first, own_x, diagonal in self._runs(mean, self.first, x, denominator):
            torch.div(first, run.bias(0), out=part)
            if decay := float(run.group["weight_decay"]):
                part.addcmul_(diagonal / gain, own_x, value=decay)
        return mean

    def plain_step(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return AdamW's step, times β, and the diagonal H behind it."""
        step = self.mean(x, denominator := self.denominator()).div_(denominator)
        for run, part, diagonal in self._runs(step, denominator):
            rate = float(run.group["lr"]) * self.groups.beta
            part.mul_(-rate)
            diagonal.div_(rate or math.inf)
        return step, denominator

    def restate(self, Jt_delta: Tensor) -> Tensor:
        """Add Jᵀδ to the momentum, so that it stays a mean of the Lagrangian gradient. Return the gradient projected.

        The momentum was projected before this step's gradient joined it, so Jᵀδ is that gradient's doing, and gives
        its projection without another solve.
        """
        for run, first, part, gradient in self._runs(self.first, Jt_delta, self.gradient):
            first.add_(part, alpha=run.bias(0))
            part.mul_(run.bias(0) / (1 - run.beta(0))).add_(gradient)
        return Jt_delta

    def store(self) -> None:
        split = self.groups.flat.split
        for entry, first, second in zip(self._entries, split(self.first), split(self.second), strict=True):
            entry.update(step=entry["step"] + 1, exp_avg=first, exp_avg_sq=second)


def step_others(entries: Entries, groups: Groups) -> None:
    """Take AdamW's step, in place, on the parameters that are not in the flat vector."""
    alike: dict[tuple[int, int], list[tuple[Tensor, ...]]] = {}
    for index in groups.others:
        parameter, gradient = groups.parameters[index], groups.gradients[index]
        entry, values = entries[parameter], as_real(parameter.detach())
        dtype, entry["step"] = torch.promote_types(values.dtype, torch.float32), entry["step"] + 1
        for name in ("exp_avg", "exp_avg_sq"):
            if (entry[name].device, entry[name].dtype) != (values.device, dtype):  # the model has moved
                entry[name] = entry[name].to(values.device, dtype)
        gradient = torch.zeros_like(entry["exp_avg"]) if gradient is None else as_real(gradient.to_dense()).to(dtype)
        columns = values, gradient, entry["exp_avg"], entry["exp_avg_sq"]
        alike.setdefault((groups.group_of[index], entry["step"]), []).append(columns)
    for (owner, step), rows in alike.items():
        values_, gradients, firsts, seconds = map(list, zip(*rows, strict=True))
        lr = groups.rates[owner] * groups.beta
        internals.adamw_each(values_, gradients, firsts, seconds, groups.param_groups[owner], lr, step)


class AdamModel(NamedTuple):
    gradient: Tensor  # stands for g + Jᵀy
    variables: Variables  # at about the size of the parameters
    rate: Tensor  # in them H is I/t, and this is t over the learning rate


@dataclass
class Metric(Part):
    """H = (denominator + floor)/(gain·lr)."""

    FLOOR = 0.2  # of the mean denominator, lest a parameter that the loss ignores take all of the normal step
    HIGH_FLOOR, LONG_STEP = 1.0, 0.1  # the latter is the lr, over the parameters' typical size, that gets all of it
    MOST_GAIN = 30.0  # the bound lets the steps die out at a solution, as Adam's do
    GAIN_RISE, GAIN_FALL = 1.05, 0.9  # of its ceiling per step, which so settles where c is mostly near linear
    ENERGY_RATE = 0.05  # about 20 steps: the constraints tighten much faster than Adam's second moment forgets

    energy: Tensor | None = kept(None, "parameters")  # a running mean of the projected gradient's square
    first_size: Tensor | None = kept(None, "parameters")
    most_gain: float = 1.0

    def model(self, moments: Moments, x: Tensor, peak_lr: float | None) -> AdamModel:
        """`peak_lr` is given if the rows overlap, as those of an equation at many points do.

        Parameters that the loss ignores then drift, until the network jumps between those points. A high floor holds
        them still. Under short steps it would only slow the fit.
        """
        floor: Tensor | float = self.FLOOR
        if peak_lr is not None:
            if self.first_size is None:  # the drift itself makes them larger
                self.first_size = x.square().mean().sqrt_().clamp_min_(torch.finfo(x.dtype).eps)
            floor = self.first_size.reciprocal().mul_(peak_lr / self.LONG_STEP).clamp_(self.FLOOR, self.HIGH_FLOOR)
        diagonal = moments.denominator()
        diagonal += diagonal.mean().mul_(floor)
        gain: Tensor | float = 1.0
        typical = diagonal.mean()
        # The constraints remove most of a minibatch gradient, and more as they tighten, while the second moment
        # remembers all of it. The gain lengthens the step to what Adam would take on the projected gradient.
        if self.energy is not None:
            gain = (self.energy / len(x)).rsqrt_().mul_(typical).nan_to_num_(1.0, 1.0).clamp_(1.0, self.most_gain)
        mean, rates = moments.mean(x, diagonal, gain), moments.groups.relative_rates()
        weights = torch.div(typical, diagonal, out=diagonal)
        return AdamModel(mean, Variables((weights if rates is None else weights.mul_(rates)).sqrt_()), gain / typical)

    def learn(self, moments: Moments, Jt_delta: Tensor, variables: Variables, b: Tensor | None, may_grow: bool) -> None:
        """`Jt_delta` and `b`, which is g + Jᵀy, are in those variables. Pass `b` if y does not carry over.

        The projection is then taken to shorten the gradient as it does the momentum.
        """
        groups, scale = moments.groups, variables.scale
        assert scale is not None
        self.most_gain = min(max(self.most_gain * (self.GAIN_RISE if may_grow else self.GAIN_FALL), 1), self.MOST_GAIN)
        if b is None:  # a group at lr = 0 has the scale 0
            projected = moments.restate(Jt_delta.to(scale.dtype).div(scale).nan_to_num_(0.0, 0.0, 0.0)).mul_(scale)
        else:
            projected = (moments.gradient * scale).mul_(((b + Jt_delta).norm() / b.norm()).nan_to_num_(0.0))
        energy = torch.dot(projected, projected)
        if any(ratio != 1 for ratio in groups.ratios):  # undo the groups' rates, on average
            energy /= sum(groups.ratios[owner] * (s.stop - s.start) for s, owner, _ in groups.spans()) / len(scale)
        self.energy = energy if self.energy is None else self.energy.lerp(energy, self.ENERGY_RATE)

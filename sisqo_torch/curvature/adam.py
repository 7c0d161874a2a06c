"""g is Adam's momentum and H its diagonal, both taken of the Lagrangian gradient g + Jᵀy."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point, Taken, Variables
from sisqo_torch.flat import release
from sisqo_torch.groups import Groups
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import Ranks
from sisqo_torch.state import Kept, State
from sisqo_torch.step.parts import Hessian

_FLOOR = 0.2  # of the mean denominator that the rows reach, lest a parameter that the loss ignores take all of v
_HIGH_FLOOR, _LONG_STEP = 1.0, 0.1  # the latter is the lr, over the parameters' typical size, that gets all of it
MOST_GAIN = 30.0  # the bound lets the steps die out at a solution, as Adam's do
_GAIN_RISE, _GAIN_FALL = 1.05, 0.9  # of its ceiling per step, which so settles where c is nearly linear in most steps
_ENERGY_RATE = 0.05  # about 20 steps: the constraints tighten much faster than Adam's second moment forgets

Run = tuple[slice, dict[str, Any], int]  # a stretch of the flat vector with one group and one count of steps


class Adam(Curvature):
    """H = diagonal/(gain·lr), with the scaled variables kept at about the size of the parameters."""

    rough_scale = True

    energy = Kept[Tensor | None]("projected_gradient_energy", None, "parameters")  # a running mean of its square
    first_size = Kept[Tensor | None]("first_parameter_size", None, "parameters")
    reached = Kept[tuple[bool, ...] | None]("reached_parameters", None, "rows", "parameters")  # by the constraints
    most_gain = Kept("gain_ceiling", 1.0)
    _old_first: Tensor | None = None
    _second: Tensor | None = None
    _force_again: Callable[[], Tensor] | None = None

    def __init__(self, state: State, groups: Groups, peak_lr: float | None) -> None:
        """`peak_lr` is given if the rows overlap, as those of an equation at many points do."""
        super().__init__(state, groups)
        self._peak_lr = peak_lr

    def _current_runs(self) -> list[Run]:
        runs = self.groups.spans([entry["step"] for entry in self.state.entries])
        return [(span, self.groups.param_groups[owner], steps) for span, owner, steps in runs]

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        here = point.linearization
        self._force_again = point.force_again if point.rereads_gradient else None
        if self.reached is None and here.row_count:
            self.reached = here.reached()
        model = self.stepped(point.gradient.add_(point.force), here.x, here.row_count > 0, here.ranks)
        if self._force_again is not None:
            release(point.gradient)
        return model

    def stepped(self, gradient: Tensor, x: Tensor, constrained: bool, ranks: Ranks) -> tuple[Tensor, Variables]:
        """Take in a Lagrangian gradient. `learn` or `pause` must follow."""
        for entry in self.state.entries:
            entry["step"] += 1
        self._gradient, self._runs = gradient, self._current_runs()
        old, second = self.state.gather("exp_avg"), self._second_moment()
        if self.groups.flat.is_large:  # the solves are the peak of memory, so form all this again after them
            mean, diagonal = self._first_moment(old), second.sqrt_()
        else:
            self._old_first, self._second = old, second
            mean, diagonal = self._first_moment(old.clone()), second.sqrt()
        _remove_bias(mean, self._runs)
        self._make_denominator(diagonal, self._runs, self._floor(x) if constrained else None)
        typical = diagonal.mean()
        gain = self._gain(typical, len(mean)) if constrained else torch.ones_like(typical)
        for span, group, _ in self._runs:
            if decay := float(group["weight_decay"]):  # the gradient that H turns into AdamW's decoupled step
                mean[span].addcmul_(diagonal[span] / gain, x[span], value=decay)
        ranks.later([gain / typical], self._receive)
        return mean, Variables(self._scale(diagonal, typical))

    def _floor(self, x: Tensor) -> Tensor | float:
        """Parameters that the loss ignores wander, until the network jumps between the points of an equation.

        A high floor holds them still. Under short steps it would only slow the fit.
        """
        if self._peak_lr is None:
            return _FLOOR
        if self.first_size is None:  # the wandering itself makes them larger
            self.first_size = x.square().mean().sqrt_().clamp_min_(torch.finfo(x.dtype).eps)
        return (self._peak_lr / _LONG_STEP / self.first_size).clamp_(_FLOOR, _HIGH_FLOOR)

    def _first_moment(self, old: Tensor | None) -> Tensor:
        first = self.state.gather("exp_avg") if old is None else old
        for span, group, _ in self._runs:
            _part(first, span).lerp_(_part(self._gradient, span), 1 - float(group["betas"][0]))
        return first

    def _second_moment(self) -> Tensor:
        second = self.state.gather("exp_avg_sq")
        for span, group, _ in self._runs:
            beta2, part = float(group["betas"][1]), _part(self._gradient, span)
            _part(second, span).mul_(beta2).addcmul_(part, part, value=1 - beta2)
        return second

    def _keep_second(self) -> None:
        if self._force_again is not None:
            self._gradient = self._force_again().add_(self.groups.flat.gradient())
        self.state.scatter("exp_avg_sq", self._second_moment() if self._second is None else self._second)

    def _keep_first(self) -> Tensor:
        self.state.scatter("exp_avg", first := self._first_moment(self._old_first))
        return first

    def _receive(self, rate: float) -> None:
        if not 0 < rate < math.inf:
            raise NotFinite
        self._t = rate * self.groups.lr

    def hessian(self) -> Hessian:
        return Hessian(self._t)

    def _gain(self, typical: Tensor, size: int) -> Tensor:
        """Lengthen the step to what Adam would take on the projected gradient.

        The constraints remove most of a minibatch gradient, and more as they tighten, while the second moment
        remembers all of it.
        """
        if self.energy is None:
            return torch.ones_like(typical)
        return (typical * (size / self.energy).sqrt_()).nan_to_num_(1.0, 1.0).clamp_(1.0, self.most_gain)

    def _scale(self, diagonal: Tensor, typical: Tensor) -> Tensor:
        weights, rates = torch.div(typical, diagonal, out=diagonal), self.groups.relative_rates()
        return (weights if rates is None else weights.mul_(rates)).sqrt_()

    def pause(self) -> None:
        self._keep_second()
        self._keep_first()

    def learn(self, point: Point, taken: Taken) -> None:
        groups, scale = self.groups, taken.variables.scale
        change = _GAIN_RISE if taken.could_be_longer else _GAIN_FALL
        self.most_gain = min(max(self.most_gain * change, 1.0), MOST_GAIN)
        here, anew = point.linearization, taken.dual_force_anew
        force = None if not here.row_count else taken.dual_force if anew is None else anew()
        if force is None or scale is None:
            self.pause()
            return
        if taken.carries_over:
            scale_anew = None if anew is None else partial(self._kept_scale, self._floor(here.x))
            energy = self._restate(force.to(scale.dtype), scale, scale_anew)
        else:
            energy = self._estimate(force.to(scale.dtype), scale)
        del self._gradient
        if any(ratio != 1 for ratio in groups.ratios):  # undo the groups' rates, on average
            energy /= sum(groups.ratios[owner] * (s.stop - s.start) for s, owner, _ in groups.spans()) / len(here.x)
        self.energy = energy if self.energy is None else self.energy.lerp(energy, _ENERGY_RATE)

    def _restate(self, scaled_force: Tensor, scale: Tensor, scale_anew: Callable[[], Tensor] | None) -> Tensor:
        """Add Jᵀδ to the momentum, so that it stays a mean of the Lagrangian gradient.

        It was projected before this step's gradient joined it, so Jᵀδ is that gradient's doing, and gives its
        projection without another solve. Return the square of that. Given `scale_anew`, `scale` is freed meanwhile.
        """
        force = scaled_force.div_(scale).nan_to_num_(0.0, 0.0, 0.0)  # a group at lr = 0 has scale 0
        if scale_anew is not None:
            release(scale)
        self._keep_second()
        for span, group, steps in self._runs:
            beta1 = float(group["betas"][0])
            _part(self._gradient, span).add_(_part(force, span), alpha=(1 - beta1**steps) / (1 - beta1))
        release(force)
        projected = self._gradient * scale if scale_anew is None else scale_anew().mul_(self._gradient)
        energy = torch.dot(projected, projected)
        del projected
        self._keep_first()
        return energy

    def _estimate(self, scaled_force: Tensor, scale: Tensor) -> Tensor:
        """With new rows at each step, take the projection to shorten the gradient as it does the momentum."""
        self._keep_second()
        first, gradient = self._keep_first(), self._gradient.mul_(scale)
        square, mean = torch.dot(gradient, gradient), torch.mul(first, scale, out=gradient)
        _remove_bias(mean, self._runs)
        whole = torch.dot(mean, mean).clamp_min_(torch.finfo(mean.dtype).tiny)
        return square * (mean.add_(scaled_force).square_().sum() / whole)

    def restoration_variables(self) -> Variables:
        """These move least the parameters that the loss is most sensitive to."""
        return Variables(self._kept_scale(_FLOOR))

    def _kept_scale(self, floor: Tensor | float) -> Tensor:
        diagonal = self.state.gather("exp_avg_sq").sqrt_()
        self._make_denominator(diagonal, self._current_runs(), floor)
        return self._scale(diagonal, diagonal.mean())

    def _make_denominator(self, roots: Tensor, runs: list[Run], floor: Tensor | float | None) -> None:
        for span, group, steps in runs:
            bias = 1 - float(group["betas"][1]) ** max(steps, 1)
            _part(roots, span).div_(math.sqrt(bias)).add_(float(group["eps"]))
        spans = self.groups.spans(self.reached) if self.reached and not all(self.reached) else [(slice(None), 0, 1)]
        if floor is not None and (parts := [roots[span] for span, _, is_reached in spans if is_reached]):
            lift = sum(map(torch.sum, parts[1:]), parts[0].sum()).mul_(floor / sum(map(len, parts)))
            for part in parts:
                part.add_(lift)
        roots.clamp_min_(torch.finfo(roots.dtype).tiny ** 0.5)


def _part(vector: Tensor, span: slice) -> Tensor:
    """A view costs as much as arithmetic on a small network, and most have a single run."""
    return vector if span.stop - span.start == vector.numel() else vector[span]


def _remove_bias(first: Tensor, runs: list[Run]) -> None:
    for span, group, steps in runs:
        _part(first, span).div_(1 - float(group["betas"][0]) ** steps)

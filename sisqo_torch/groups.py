"""Parameter groups, checked and laid over the flat vector."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.flat import FlatParameters, as_real, real_size
from sisqo_torch.options import is_number
from sisqo_torch.ranks import Ranks


def check_group(group: dict[str, Any]) -> None:
    """Refuse invalid hyperparameters, by name."""
    for key, name in (("lr", "learning rate"), ("eps", "eps"), ("weight_decay", "weight_decay")):
        if key in group and not 0 <= _number(group[key]) < math.inf:
            raise ValueError(f"Invalid {name}: {group[key]!r} (expected a finite {key} of at least 0)")
    if "beta" in group and not 0 < _number(group["beta"]) <= 1:
        raise ValueError(f"Invalid beta: {group['beta']!r} (expected a number in (0, 1])")
    betas = group.get("betas", (0, 0))
    if not (isinstance(betas, tuple | list) and len(betas) == 2 and all(0 <= _number(beta) < 1 for beta in betas)):
        raise ValueError(f"Invalid betas: {betas!r} (expected two numbers in [0, 1))")


def refuse_foreign_options(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    """torch keeps any key that a group is given. These would change the steps of its own optimizers."""
    for key in ("maximize", "amsgrad", "momentum", "nesterov", "centered", "weight_decay", "betas", "differentiable"):
        if key not in defaults and group.get(key):
            raise ValueError(f"Invalid option in a parameter group: this optimizer has no {key}. Remove it.")


def _number(value: Any) -> float:
    is_scalar = getattr(value, "shape", None) in ((), (1,))  # schedulers may write tensors
    return float(value) if type(value) is float or is_number(value) or is_scalar else math.nan


class Groups:
    """The groups as they stand at one step. Frozen and repeated parameters are left out of the flat vector.

    `trainable`, `members` and `others` are positions in `parameters`. The flat vector holds the members.
    """

    def __init__(self, param_groups: list[dict[str, Any]], cached: FlatParameters | None) -> None:
        self.param_groups = param_groups
        self.parameters = [parameter for group in param_groups for parameter in group["params"]]
        self.group_of = [index for index, group in enumerate(param_groups) for _ in group["params"]]
        positions = {id(p): index for index, p in enumerate(self.parameters) if p.requires_grad}
        self.gradients = [parameter.grad for parameter in self.parameters]  # a constraint may clear them
        self.trainable = tuple(sorted(positions.values()))
        for group in param_groups:
            check_group(group)
        betas = {float(group["beta"]) for group in param_groups}
        if len(betas) > 1:
            raise ValueError(
                f"Invalid beta: it scales the whole step, so all groups need one value, not {sorted(betas)}"
            )
        self.beta = betas.pop()
        self.rates = [float(group["lr"]) for group in param_groups]
        self.lay_out(self.trainable, cached)

    def lay_out(self, members: tuple[int, ...], cached: FlatParameters | None) -> None:
        self.members, self.others = members, sorted({*self.trainable} - {*members})
        self.owners = [self.group_of[index] for index in members]
        tensors = [self.parameters[index] for index in members]
        self.flat = cached if cached is not None and cached.describes(tensors) else FlatParameters(tensors)
        self.flat.outside = [self.parameters[index] for index in self.others]
        self.lr = max(self.rates[owner] for owner in self.owners)
        self.ratios = tuple(rate / self.lr if self.lr else 1.0 for rate in self.rates)

    def restricted(self, members: tuple[int, ...], cached: FlatParameters | None) -> "Groups":
        """The same groups, with only these parameters in the flat vector."""
        groups = copy.copy(self)
        groups.lay_out(members, cached)
        return groups

    def relative_rates(self) -> Tensor | None:
        """Each entry's learning rate over the largest, or `None` if all are equal."""
        if min(self.ratios) == max(self.ratios) or all(self.ratios[owner] == 1 for owner in self.owners):
            return None
        rates = torch.empty(self.flat.size, dtype=self.flat.dtype, device=self.flat.device)
        for span, owner, _ in self.spans():
            rates[span] = self.ratios[owner]
        return rates

    def moving(self) -> Tensor | None:
        """A mask that takes the groups at lr = 0 out of the step, or `None` if there are none."""
        rates = None if all(self.ratios) else self.relative_rates()
        return None if rates is None else (rates > 0).to(rates.dtype)

    def spans(self, labels: Sequence[int] = ()) -> list[tuple[slice, int, int]]:
        """Split the flat vector into runs with one group and one label: (slice, group index, label)."""
        if len(self.param_groups) == 1 and (not labels or min(labels) == max(labels)):
            return [(slice(0, self.flat.size), 0, labels[0] if labels else 0)]
        runs: list[tuple[slice, int, int]] = []
        start = 0
        for size, owner, label in zip(self.flat.sizes, self.owners, labels or [0] * len(self.owners), strict=True):
            first = runs.pop()[0].start if runs and runs[-1][1:] == (owner, label) else start
            start += size
            runs.append((slice(first, start), owner, label))
        return runs

    def trainable_entries(self) -> Tensor | None:
        """Where the flat vector lies within one of all the parameters, or `None` if nothing is frozen."""
        if len(self.trainable) == len(self.parameters):
            return None
        trainable = set(self.trainable)
        flags = [
            torch.full((real_size(p.shape, p.is_complex()),), index in trainable, device=self.flat.device)
            for index, p in enumerate(self.parameters)
        ]
        return torch.cat(flags)

    def label(self, index: int) -> str:
        names = [name for group in self.param_groups for name in group.get("param_names", ())]
        return (
            f"parameter '{names[index]}'"
            if names
            else f"parameter {index} (shape {tuple(self.parameters[index].shape)})"
        )

    def named(self, tensors: Sequence[Tensor]) -> list[tuple[str, Tensor]]:
        """Label these tensors, which must be trainable parameters."""
        places = {id(self.parameters[index]): index for index in self.trainable}
        if not tensors or any(id(tensor) not in places for tensor in tensors):
            raise ValueError(
                "Invalid params: expected one or more of the optimizer's trainable parameters, each as an argument of "
                "its own. A slice or a function of a parameter is not one."
            )
        return [(self.label(places[id(tensor)]), tensor) for tensor in tensors]

    def finite_gradient(self, ranks: Ranks) -> Tensor:
        """Return the members' gradient. If that of any parameter is not finite, the next `ranks.read` raises."""
        gradient = self.flat.flatten([self.gradients[index] for index in self.members])
        square = torch.dot(gradient, gradient)
        if others := [grad for index in self.others if (grad := self.gradients[index]) is not None]:
            square = square + space.norms(others, square).square().sum()
        ranks.request(maxima=[square], check=lambda square: self._check_gradient(square, ranks))
        return gradient

    def _check_gradient(self, square: float, ranks: Ranks) -> None:
        if math.isfinite(square):
            return
        for index in self.trainable:
            grad = self.gradients[index]
            if grad is not None and not as_real(grad.to_dense()).isfinite().all():
                raise ValueError(f"The gradient of {self.label(index)} is not finite (NaN or inf). Skip this batch.")
        where = "is not finite (NaN or inf) on some rank, or its" if ranks.size > 1 else "is so large that its"
        raise ValueError(f"The gradient {where} norm overflows {self.flat.dtype}. Skip this batch.")

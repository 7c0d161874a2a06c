"""Vectors over some of the parameters, held as one tensor for each. Nothing here reads from the device."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sisqo_torch import internals

Vector = Sequence[Tensor]


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a `DTensor`, as under `fully_shard`."""
    return hasattr(tensor, "full_tensor")


def local(tensor: Any) -> Tensor:
    """This rank's entries, in the tensor's own memory."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def norms(vector: Vector, like: Tensor) -> Tensor:
    """The norm of each tensor over all its shards, with the dtype and device of `like`."""
    dense = [part.coalesce().values() if part.is_sparse else part for part in vector]
    found = [whole(part.norm()) for part in dense] if any(map(is_sharded, dense)) else internals.norm_each(dense)
    return torch.stack([norm.to(like) for norm in found]) if found else like.new_zeros(0)


def add_scaled(targets: Vector, vector: Vector, factor: Tensor) -> None:
    for target, part in zip(targets, vector, strict=True):
        local(target).addcmul_(local(part), factor)


def mean_over_ranks(vector: Vector, group: "dist.ProcessGroup") -> list[Tensor]:
    shares = [part.to_dense() / group.size() for part in vector]
    for share in shares:
        dist.all_reduce(share, group=group)
    return shares


def laid_out_like(parameter: Any, gradient: Any) -> Tensor:
    """A dense gradient that is sharded as its parameter is, with zeros for what is not finite."""
    if is_sharded(parameter):
        gradient = gradient.redistribute(placements=parameter.placements)
    gradient = gradient.to_dense() if gradient.is_sparse else gradient.contiguous()
    local(gradient).nan_to_num_(0.0, 0.0, 0.0)
    return gradient


def gradient_norms(parameters: Vector, like: Tensor) -> Tensor:
    """`like` is a zero, which stands for a missing gradient."""
    return norms([like if parameter.grad is None else parameter.grad for parameter in parameters], like)


def on_pattern(parameter: Tensor, part: Tensor) -> Tensor:
    """What can be added to the parameter's gradient, since a sparse one keeps its pattern."""
    grad = parameter.grad
    return part.sparse_mask(grad.coalesce()) if grad is not None and grad.is_sparse and not part.is_sparse else part


def add_to_gradients(parameters: Vector, vector: Vector, factor: Tensor, creates: bool) -> None:
    """A missing gradient is made only if `creates`."""
    for parameter, part in zip(parameters, vector, strict=True):
        if (grad := parameter.grad) is None:
            parameter.grad = torch.empty_like(parameter).copy_(part * factor) if creates else None
        elif grad.is_sparse:
            parameter.grad = grad + on_pattern(parameter, part * factor)
        else:
            local(grad).addcmul_(local(part), factor)

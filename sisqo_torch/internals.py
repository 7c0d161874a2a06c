"""Every private part of torch that the package relies on. A test fails if one of them goes missing."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor, nn

# Each of the next six is one call where the public way takes one or two for each tensor.


def flatten(tensors: Sequence[Any]) -> Tensor:
    """Concatenate tensors of one dtype and device. A single one is not copied."""
    return torch._C._nn.flatten_dense_tensors(list(tensors))


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> Sequence[Tensor]:
    return torch._C._nn.unflatten_dense_tensors(vector, list(like))


def copy_each(targets: list[Tensor], sources: Sequence[Tensor]) -> None:
    torch._foreach_copy_(targets, list(sources))


def adamw_each(
    values: list[Tensor],
    gradients: list[Tensor],
    firsts: list[Tensor],
    seconds: list[Tensor],
    group: dict[str, Any],
    lr: float,
    step: int,
) -> None:
    """Take AdamW's step in place. torch's own function wants the count of steps in a tensor, and reads it back."""
    beta1, beta2 = map(float, group["betas"])
    root = (1 - beta2**step) ** 0.5
    torch._foreach_lerp_(firsts, gradients, 1 - beta1)
    torch._foreach_mul_(seconds, beta2)
    torch._foreach_addcmul_(seconds, gradients, gradients, 1 - beta2)
    denominators = torch._foreach_sqrt(seconds)
    torch._foreach_add_(denominators, max(float(group["eps"]) * root, torch.finfo(seconds[0].dtype).tiny))
    if group["weight_decay"]:
        torch._foreach_mul_(values, 1 - lr * float(group["weight_decay"]))
    torch._foreach_addcdiv_(values, firsts, denominators, -lr * root / (1 - beta1**step))


def norm_each(tensors: list[Tensor]) -> Sequence[Tensor]:
    return torch._foreach_norm(tensors) if tensors else ()


def scale_each(tensors: list[Tensor], factor: Tensor) -> None:
    if tensors:
        torch._foreach_mul_(tensors, factor)


def after_backward(callback: Callable[[], None]) -> None:
    """Call it at the end of the running backward pass, after those with which DDP and FSDP finish their gradients."""
    engine = torch.autograd.Variable._execution_engine
    engine.queue_callback(lambda: engine.queue_callback(callback))


def let_compiled_graphs_be_retained() -> None:
    """A backward pass that is compiled to overwrite its saved tensors refuses `retain_graph` from then on."""
    from torch._functorch import config

    config.donated_buffer = False


def parameter_slots(module: nn.Module) -> dict[str, Any]:
    """A module's own parameters, as a dict that takes plain tensors too."""
    return module._parameters


def buffer_slots(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def outside_func_transforms() -> AbstractContextManager[Any]:
    return torch._C._DisableFuncTorch()


def view_base(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def has_no_memory(tensor: Tensor) -> bool:
    """Autograd may hand back zeros that have no storage."""
    return tensor._is_zerotensor()


def matrix_operand(node: Any, right: bool) -> Tensor:
    """An operand that an `mm` or `addmm` node has saved. Each is saved if the other requires a gradient."""
    return node._saved_mat2 if right else node._saved_mat1 if len(node.next_functions) == 3 else node._saved_self


def is_unscaled(node: Any) -> bool:
    """Whether an `add`, `mm` or `addmm` node has no `alpha` or `beta` other than 1."""
    return getattr(node, "_saved_alpha", 1) == 1 and getattr(node, "_saved_beta", 1) == 1


def result_shape(edge: Any) -> tuple[int, ...]:
    """That of the tensor whose gradient a `GradientEdge` stands for."""
    return tuple(edge.node._input_metadata[edge.output_nr].shape)


def unreduced_backward(node: Any, cotangent: Tensor) -> tuple[Tensor, ...]:
    """A node's gradients for its operands. It is the engine that sums them over what was broadcast."""
    found = node(cotangent)
    return found if isinstance(found, tuple) else (found,)


def gradient_hooks(tensor: Tensor) -> dict[int, Any]:
    """The hooks from `register_hook`, in the very dict that autograd reads."""
    return tensor._backward_hooks or {}


def inside_fabrics_autocast(module: nn.Module) -> nn.Module | None:
    """The module that Lightning Fabric's wrapper calls, if it does so in mixed precision."""
    inner = module._modules.get("_forward_module")
    return inner if inner is not None and vars(module)["_strategy"].precision.precision.endswith("mixed") else None


def with_own_workers(loader: Any) -> Any:
    """A `DataLoader` with persistent workers has one iterator, which each `iter` resets for all its users."""
    if not getattr(loader, "persistent_workers", False):
        return loader
    twin = copy.copy(loader)
    twin._iterator = None
    return twin


class RefusesLossScaling:
    """An optimizer that a `GradScaler` cannot drive. The scaler and Lightning read this attribute before all else."""

    _scaling_refusal: ClassVar[str]

    @property
    def _step_supports_amp_scaling(self) -> NoReturn:
        raise TypeError(self._scaling_refusal)


# Even under no_sync() these two communicate, which would hang if one rank called the module less often.
SILENT_DDP = {"_pre_forward": lambda *args, **kwargs: (args, kwargs), "_post_forward": lambda output: output}


def norm_order(node: Any) -> float | None:
    """The order that the backward node of a vector norm has saved."""
    return getattr(node, "_saved_ord", getattr(node, "_saved_p", None))


def exponent(node: Any) -> object:
    """The exponent that the backward node of a power has saved."""
    return getattr(node, "_saved_exponent", None)


def inside_accelerates_autocast(module: nn.Module) -> Callable[..., Any] | None:
    """The `forward` that Accelerate has wrapped."""
    return vars(module).get("_original_forward")


def is_split_over_ranks(tensor: Tensor) -> bool:
    """Whether it is a `DTensor`, or a parameter that FSDP has flattened."""
    return any(hasattr(tensor, mark) for mark in ("device_mesh", "_fsdp_flattened", "_is_flat_param"))


def is_torchs_hook_table(name: str) -> bool:
    """Whether an optimizer's attribute of this name holds hooks, which are not pickled."""
    return name.startswith("_opt")


CONTROL_FLOW_PACKAGE = "_higher_order_ops"  # that of `torch.cond`
ZERO_BUILDS_ITS_OPTIMIZER_IN = "_init_local_optimizer"  # a method of `ZeroRedundancyOptimizer`

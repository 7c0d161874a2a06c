"""The ways to state a constraint."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn


class Constraint:
    """Requires `fn(*inputs)` to be zero. Differentiated with `torch.func`.

    Args:
        fn: returns a tensor of any shape, or a tuple or dict of tensors.
        inputs: the modules and tensors that `fn` takes.

    Example:
        >>> boundary = Constraint(lambda net: net(x_edge) - u_edge, model)
    """

    def __init__(self, fn: Callable[..., Any], *inputs: nn.Module | Tensor) -> None:
        if not callable(fn):
            raise TypeError(f"{type(self).__name__} takes a function first, not {type(fn).__name__}.")
        for item in inputs:
            if not isinstance(item, nn.Module | Tensor):
                raise TypeError(
                    f"The inputs of a {type(self).__name__} must be modules or tensors, not {type(item).__name__}. "
                    "Let the function close over anything else."
                )
        self.fn, self.inputs = fn, inputs


class PointwiseConstraint(Constraint):
    """Requires `fn(module, *one_point)` to be zero at every point. Its dense Jacobian is much cheaper to form.

    Args:
        fn: takes the module and one row of each tensor in `points`. Take derivatives in it with `torch.func`.
        module: the network.
        points: tensors that have one row per point.
        trace: record the function's operations once and replay them, which saves `torch.func`'s overhead. That
            overhead dominates for small networks with derivatives in `fn`.

    A trace sees the present values of the points, of the module's parameters and buffers, and of other tensors that
    are changed in place. It is recorded again, at the cost of several steps, when those of the module or the points
    change shape, dtype or device, when the trainable set changes, and after `train()` or `eval()`. It freezes
    everything else: Python numbers and flags, the branches taken, and which tensors `fn` closes over. Hooks and
    other side effects do not run in a replay. A function that is random, or whose course depends on values, runs
    untraced, and the `sisqo_torch` logger says so at level INFO.

    Example:
        >>> slope = PointwiseConstraint(lambda net, x, s: torch.func.jacrev(net)(x) - s, model, sites, slopes)
    """

    def __init__(self, fn: Callable[..., Any], module: nn.Module, *points: Tensor, trace: bool = False) -> None:
        super().__init__(fn, module, *points)
        if not isinstance(trace, bool):
            raise TypeError(f"Invalid trace: {trace!r} (expected True or False)")
        self.trace = trace
        if not points or not all(isinstance(tensor, Tensor) and tensor.ndim for tensor in points):
            raise TypeError("PointwiseConstraint takes a module and then tensors that have one row per point.")
        lengths = [len(tensor) for tensor in points]
        if len(set(lengths)) > 1:
            raise ValueError(f"The tensors of a PointwiseConstraint must have equally many points, not {lengths}.")


Declaration = Constraint | Callable[[], Any]
Constraints = Declaration | Sequence[Declaration] | Mapping[str, Declaration]

"""The ways to state a constraint."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn


class Constraint:
    """Requires `fn(*inputs)` to be zero. Differentiated with `torch.func`.

    Args:
        fn: returns a tensor of any shape, or a tuple or dict of tensors.
        inputs: the modules and tensors that `fn` takes.
        trace: record the operations behind the value and the derivatives once, and replay them. That saves the
            overhead of Python, autograd and `torch.func`, which dominates for small networks.

    A trace sees the present values of the inputs, of their parameters and buffers, and of other tensors that are
    changed in place. It is recorded again, at the cost of some tens of steps, when a tensor of the inputs changes
    shape, dtype or device, when the trainable set changes, and after `train()` or `eval()` on an input. It freezes
    everything else: Python numbers and flags, the branches taken, and which tensors `fn` closes over. Hooks and
    other side effects do not run in a replay. A function that is random, or whose course depends on values, runs
    untraced, and the `sisqo_torch` logger says so at level INFO.

    Example:
        >>> boundary = Constraint(lambda net: net(x_edge) - u_edge, model)
    """

    def __init__(self, fn: Callable[..., Any], *inputs: nn.Module | Tensor, trace: bool = False) -> None:
        if not callable(fn):
            raise TypeError(f"{type(self).__name__} takes a function first, not {type(fn).__name__}.")
        for item in inputs:
            if not isinstance(item, nn.Module | Tensor):
                raise TypeError(
                    f"The inputs of a {type(self).__name__} must be modules or tensors, not {type(item).__name__}. "
                    "Let the function close over anything else."
                )
        if not isinstance(trace, bool):
            raise TypeError(f"Invalid trace: {trace!r} (expected True or False)")
        self.fn, self.inputs, self.trace = fn, inputs, trace


class PointwiseConstraint(Constraint):
    """Requires `fn(module, *one_point)` to be zero at every point. Its dense Jacobian is much cheaper to form.

    Args:
        fn: takes the module and one row of each tensor in `points`. Take derivatives in it with `torch.func`.
        module: the network.
        points: tensors that have one row per point.
        trace: as for `Constraint`. It saves most where `fn` takes derivatives.

    Example:
        >>> slope = PointwiseConstraint(lambda net, x, s: torch.func.jacrev(net)(x) - s, model, sites, slopes)
    """

    def __init__(self, fn: Callable[..., Any], module: nn.Module, *points: Tensor, trace: bool = False) -> None:
        super().__init__(fn, module, *points, trace=trace)
        if not points or not all(isinstance(tensor, Tensor) and tensor.ndim for tensor in points):
            raise TypeError("PointwiseConstraint takes a module and then tensors that have one row per point.")
        lengths = [len(tensor) for tensor in points]
        if len(set(lengths)) > 1:
            raise ValueError(f"The tensors of a PointwiseConstraint must have equally many points, not {lengths}.")


Declaration = Constraint | Callable[[], Any]
Constraints = Declaration | Sequence[Declaration] | Mapping[str, Declaration]

"""The ways to state a constraint."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn


class Constraint:
    """Requires `fn(*inputs)` to be zero. Differentiated with `torch.func`.

    Args:
        fn: returns a tensor of any shape, or a tuple or dict of tensors.
        inputs: the modules and tensors that `fn` takes.
        trace: accepted, and has no effect.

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
        self._buffers = [
            (buffer, module, name)
            for module in inputs
            if isinstance(module, nn.Module)
            for name, buffer in module.named_buffers()
            if any(buffer is item for item in inputs)
        ]

    def current_inputs(self) -> list[nn.Module | Tensor]:
        """`module.to()` replaces a buffer, so an input that is a buffer of another input is looked up by its name."""
        current = {id(buffer): module.get_buffer(name) for buffer, module, name in self._buffers}
        return [current.get(id(item), item) for item in self.inputs]


class PointwiseConstraint(Constraint):
    """Requires `fn(module, *one_point)` to be zero at every point.

    Args:
        fn: takes the module and one row of each tensor in `points`. Take derivatives in it with `torch.func`.
        module: the network.
        points: tensors that have one row per point.
        trace: accepted, and has no effect.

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


class Declared:
    """The `constraints` argument, as names and declarations."""

    def __init__(self, constraints: Constraints) -> None:
        self._keys = list(constraints) if isinstance(constraints, Mapping) else None
        self._container = next((kind for kind in (list, tuple) if isinstance(constraints, kind)), None)
        self.items: list[Any]
        if isinstance(constraints, Mapping):
            self.names, self.items = list(map(str, constraints)), list(constraints.values())
        elif isinstance(constraints, list | tuple):
            self.names, self.items = list(map(str, range(len(constraints)))), list(constraints)
        else:
            self.names, self.items = [""], [constraints]

    def nest(self, items: list[Any]) -> Any:
        """Arrange one item per declaration as the user arranged those."""
        if self._keys is not None:
            return dict(zip(self._keys, items, strict=True))
        return items[0] if self._container is None else self._container(items)

"""The ways to state a constraint."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from sisqo_torch.constraints.limits import Limit, Limited
from sisqo_torch.constraints.observed import ObservedConstraint


class Constraint(Limited):
    """Requires `fn(*inputs)` to be zero, or to lie between `lower` and `upper`.

    With inputs it is differentiated with `torch.func`, and without them by plain autograd.

    Args:
        fn: returns a tensor of any shape, or a tuple or dict of tensors.
        inputs: the modules and tensors that `fn` takes.
        lower, upper: numbers or tensors that broadcast to the value, with `None` or ±inf for a missing side. A row
            whose limits are equal is an equality.

    Example:
        >>> boundary = Constraint(lambda net: net(x_edge) - u_edge, model)
        >>> positive = Constraint(lambda net: net(grid), model, lower=0.0)
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *inputs: nn.Module | Tensor,
        lower: Limit = None,
        upper: Limit = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"{type(self).__name__} takes a function first, not {type(fn).__name__}.")
        for item in inputs:
            if not isinstance(item, nn.Module | Tensor):
                raise TypeError(
                    f"The inputs of a {type(self).__name__} must be modules or tensors, not {type(item).__name__}. "
                    "Let the function close over anything else, and pass limits as lower=... and upper=..."
                )
        self.fn, self.inputs = fn, inputs
        self._set_limits(lower, upper)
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
    """Requires `fn(module, *one_point)` to be zero at every point, or to lie between `lower` and `upper`.

    Args:
        fn: takes the module and one row of each tensor in `points`. Take derivatives in it with `torch.func`.
        module: the network.
        points: tensors that have one row per point.
        lower, upper: as for `Constraint`. They broadcast to the values of all points, stacked.

    Example:
        >>> slope = PointwiseConstraint(lambda net, x, s: torch.func.jacrev(net)(x) - s, model, sites, slopes)
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        module: nn.Module,
        *points: Tensor,
        lower: Limit = None,
        upper: Limit = None,
    ) -> None:
        super().__init__(fn, module, *points, lower=lower, upper=upper)
        if not points or not all(isinstance(tensor, Tensor) and tensor.ndim for tensor in points):
            raise TypeError("PointwiseConstraint takes a module and then tensors that have one row per point.")
        lengths = [len(tensor) for tensor in points]
        if len(set(lengths)) > 1:
            raise ValueError(f"The tensors of a PointwiseConstraint must have equally many points, not {lengths}.")


class ExpectedConstraint(Constraint):
    """Requires the mean of `fn(input, batch)` over `batches` to be zero, or to lie between `lower` and `upper`.

    Each step draws one batch. A rate that has no derivative can borrow that of a smooth surrogate, as in
    `hard + (soft - soft.detach())`: its value then decides feasibility, and the surrogate gives the direction.

    Args:
        fn: returns the batch's means, in the same shapes for every batch. A NaN, as for an absent group, is skipped.
        input: the module or tensor that `fn` takes.
        batches: any iterable, such as a `DataLoader` or an endless generator. It is restarted when it runs out, and
            each batch is passed on with its tensors on the parameters' device.
        lower, upper: as for `Constraint`.

    Example:
        >>> fair = ExpectedConstraint(gap, model, loader, lower=-0.02, upper=0.02)
    """

    def __init__(
        self,
        fn: Callable[[Any, Any], Any],
        input: nn.Module | Tensor,
        batches: Iterable[Any],
        lower: Limit = None,
        upper: Limit = None,
    ) -> None:
        super().__init__(fn, input, lower=lower, upper=upper)
        if not (isinstance(batches, Iterable) or hasattr(batches, "__getitem__")):
            raise TypeError(f"Invalid batches: a {type(batches).__name__} (expected an iterable, such as a DataLoader)")
        self.batches = batches


class Bounds(Limited):
    """Keeps parameters between `lower` and `upper` exactly: no function is ever evaluated outside them.

    Parameters that start outside are moved onto the bounds when the optimizer is made.

    Args:
        params: one of the optimizer's parameters, or an iterable of them.
        lower, upper: numbers or tensors that broadcast to each parameter, with `None` or ±inf for a missing side.

    Example:
        >>> positive = Bounds(model.viscosity, lower=1e-4)
    """

    def __init__(self, params: Tensor | Iterable[Tensor], lower: Limit = None, upper: Limit = None) -> None:
        self.is_single = isinstance(params, Tensor)
        found = list(params) if isinstance(params, Iterable) and not self.is_single else [params]
        self.params = [item for item in found if isinstance(item, Tensor) and item.is_floating_point()]
        if not found or len(self.params) < len(found):
            raise TypeError("Bounds takes a real parameter, or an iterable of at least one, such as parameters().")
        self._set_limits(lower, upper)
        if not self.has_limits:
            raise ValueError("Bounds needs a lower or an upper limit.")


Declaration = Constraint | Callable[[], Any]
_Item = Declaration | Bounds | ObservedConstraint
Constraints = _Item | Sequence[_Item] | Mapping[str, _Item]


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

    def nest(self, items: Mapping[str, Any]) -> Any:
        """Arrange items, given by name, as the user arranged the declarations. A missing one is an empty tuple."""
        ordered = [items.get(name, ()) for name in self.names]
        if self._keys is not None:
            return dict(zip(self._keys, ordered, strict=True))
        return ordered[0] if self._container is None else self._container(ordered)

    def by_name(self, nested: Any) -> dict[str, Any]:
        """Undo `nest`."""
        ordered = nested.values() if self._keys is not None else [nested] if self._container is None else nested
        return dict(zip(self.names, ordered, strict=True))

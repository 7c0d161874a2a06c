"""A constraint whose values come from the training loop's own forward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limit, Limited


class ObservedConstraint(Limited):
    """Requires the mean of what the loop shows it to be zero, or to lie between `lower` and `upper`.

    Give it to `Constrained`. In each step, call it with the batch's values, and add the result to the loss. That result
    is zero, and its gradient is Jᵀy. Several calls before one step are pooled, as are those of several ranks.

    Args:
        lower, upper: as for `Constraint`.
        size: the number of examples, if each is to meet the limits by itself.

    Example:
        >>> budget = ObservedConstraint(upper=0.05)
        >>> optimizer = Constrained(torch.optim.AdamW(model.parameters()), budget)
        >>> (loss + budget(kl)).backward()
        >>> optimizer.step()
    """

    def __init__(self, lower: Limit = None, upper: Limit = None, size: int | None = None) -> None:
        if size is not None and (type(size) is not int or size < 1):
            raise ValueError(f"Invalid size: {size!r} (expected the number of examples, or None)")
        self.size = size
        self.observer: Callable[[Tensor, Any], Tensor] | None = None  # that of the last optimizer that was given it
        self._set_limits(lower, upper)

    @torch.compiler.disable
    def __call__(self, values: Tensor, index: Any = None) -> Tensor:
        """Record a batch's values, and return the term to add to the loss. Under `no_grad`, nothing is recorded.

        Args:
            values: the batch's means, in the same shape at every call, with NaN for a group that is absent. With
                `size`, the values of each example, along the first dimension.
            index: with `size`, which examples those are.
        """
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            kind = f"a tensor of dtype {values.dtype}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise TypeError(f"An ObservedConstraint takes one real floating-point tensor, not {kind}.")
        if (index is None) != (self.size is None):
            raise ValueError("An ObservedConstraint takes an index if it was made with a size, and otherwise none.")
        if not torch.is_grad_enabled():
            return values.new_zeros(())
        if self.observer is None:
            raise RuntimeError("This ObservedConstraint belongs to no optimizer. Pass it to Constrained first.")
        return self.observer(values, index)

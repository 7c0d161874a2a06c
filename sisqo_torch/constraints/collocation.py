"""Residuals at points that the optimizer chooses."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


class Collocation:
    """Stands in for the closure of `SISQOGaussNewton`, and leaves the choice of points to the optimizer.

    The loss is the mean squared residual over the distribution of `sample`. The optimizer keeps a pool of its points,
    and takes each step on those that matter most, with weights that keep that loss (importance sampling). It takes
    more of them once the noise of sampling is what holds the fit back.

    Args:
        residual: takes a tensor of points, and returns one or more residuals for each, as a tensor or a tuple or dict
            of tensors. A point's residuals must not depend on the other points.
        sample: takes a count, and returns a tensor that has that many random points along its first dimension.

    Example:
        >>> equation = Collocation(residual, lambda count: torch.rand(count, 2))
        >>> for _ in range(500):
        ...     optimizer.step(equation)
    """

    def __init__(self, residual: Callable[[Tensor], Any], sample: Callable[[int], Tensor]) -> None:
        for name, function in (("residual", residual), ("sample", sample)):
            if not callable(function):
                raise TypeError(f"Invalid {name}: a {type(function).__name__} (expected a function)")
        self.residual, self.sample = residual, sample

    def draw(self, count: int) -> Tensor:
        points = self.sample(count)
        if not isinstance(points, Tensor) or points.shape[:1] != (count,):
            found = f"the shape {tuple(points.shape)}" if isinstance(points, Tensor) else f"a {type(points).__name__}"
            raise ValueError(f"sample({count}) returned {found}. It must return one tensor, with a row for each point.")
        return points.detach()

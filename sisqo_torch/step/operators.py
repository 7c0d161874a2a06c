"""The scaled Jacobian and the preconditioner that a step's solves use."""

from collections.abc import Callable

from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.system import Operator
from sisqo_torch.step.jacobian_cache import JacobianCache, Strategy
from sisqo_torch.step.subproblem import DenseJacobian, FreeJacobian, Metric


def operators(
    cache: JacobianCache, linearization: Linearization, metric: Metric, strategy: Strategy
) -> tuple[FreeJacobian | DenseJacobian, Metric, Callable[[float], Operator] | None]:
    """Return the scaled Jacobian, the metric that it is scaled with, and the preconditioner for each μ."""
    jacobian: FreeJacobian | DenseJacobian = FreeJacobian(linearization, metric, cache.row_scale)
    if cache.matrix is not None:
        jacobian, metric = DenseJacobian(cache.matrix, cache.gram), metric._replace(scale=cache.scale)
    user, spectrum, rows = strategy.preconditioner, cache.spectrum, cache.row_scale
    if callable(user):
        factor = metric.t if metric.hessian is None or metric.weights is not None else 1.0

        def scaled(w: Tensor) -> Tensor:
            given = (w if rows is None else w / rows).to(linearization.x.dtype)
            result = checked_product(user, given, "preconditioner").to(w.dtype) * factor
            return result if rows is None else result.div_(rows)

        return jacobian, metric, lambda mu: scaled
    if spectrum is None:
        return jacobian, metric, None
    if cache.gram is not None:
        return jacobian, metric, spectrum.inverse
    return jacobian, metric, lambda mu: spectrum.deflation(mu, linearization.ranks)


def checked_product(operator: Operator, v: Tensor, name: str) -> Tensor:
    """Call a user's operator."""
    result = operator(v)
    if not isinstance(result, Tensor) or result.shape != v.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"The {name} must return a flat tensor of shape {tuple(v.shape)}, not {found}.")
    return result

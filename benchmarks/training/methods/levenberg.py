"""This project's own Levenberg–Marquardt method, as a peer for losses that are sums of squares."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from sisqo_torch.derivatives.factors import Factors
from sisqo_torch.derivatives.points import PointGraph, Structure
from sisqo_torch.flat import FlatParameters

from ..tasks.forward import Forward


class WeightedLevenbergMarquardt:
    """The constraints are residuals too, with a weight that rises as the damping falls. J comes from this library."""

    def __init__(self, task: Forward, rows: float, power: float) -> None:
        self.task, self.rows, self.power, self.damping = task, int(rows), power, 1.0
        self.flat = FlatParameters(list(task.net.parameters()))
        self.structure: Structure | None = None

    def jacobian(self, values: Tensor) -> Tensor:
        factors: Factors
        with torch.no_grad():
            factors, self.structure = PointGraph(values, self.flat, seed=0).factored(self.structure)
            factors.write(matrix := values.new_zeros(factors.shape))
        return matrix

    def __call__(self, progress: float) -> None:
        residuals, weight = self.task.fresh_residuals(self.rows), min(max(self.damping**-self.power, 1.0), 1e4)
        parameters = self.flat.tensors
        start = parameters_to_vector(parameters).detach()

        def values_after(step: Tensor | float) -> Tensor:
            vector_to_parameters(start + step, parameters)
            return torch.cat([residuals(), weight**0.5 * self.task.constraints()])

        values = values_after(0.0)
        matrix, values = self.jacobian(values), values.detach()
        gram = matrix @ matrix.T
        for _ in range(8):
            root, failure = torch.linalg.cholesky_ex(gram.diagonal_scatter(gram.diagonal() + self.damping))
            ratio = 0.0 if failure else self.try_step(values_after, values, matrix, root)
            if ratio > 0.1:
                self.damping *= 1.5 if ratio <= 0.4 else 1.0 if ratio <= 0.75 else 1 / 3
                return
            self.damping *= 4
        vector_to_parameters(start, parameters)

    @staticmethod
    def try_step(values_after: Callable[[Tensor], Tensor], values: Tensor, matrix: Tensor, root: Tensor) -> float:
        """Move, with a second-order correction, and return the true reduction over the predicted one."""

        def cancelling(target: Tensor) -> Tensor:
            return -torch.cholesky_solve(target.unsqueeze(1), root).squeeze(1) @ matrix

        step = cancelling(values)
        linear, reached = values + matrix @ step, values_after(step).detach()
        if (correction := cancelling(reached - linear)).norm() < step.norm():
            reached = values_after(step + correction).detach()
        before, predicted, after = (vector.square().sum().item() for vector in (values, linear, reached))
        return (before - after) / (before - predicted)

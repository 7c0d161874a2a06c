"""Second-order methods for losses that are sums of squares."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import sisqo_torch
from sisqo_torch.derivatives.factors import Factors
from sisqo_torch.derivatives.points import PointGraph, Structure
from sisqo_torch.flat import FlatParameters

from ..tasks.forward import Forward
from ..tasks.oscillators import Oscillator
from .base import OURS, Method, Step, descend, grid, of_kind
from .equalities import penalized, penalty

ROWS = 384  # residuals in a step of `SISQOGaussNewton`
WARM_UP = 0.1  # of the budget, with Adam


def fresh_residuals(task: Forward, rows: int) -> Callable[[], Tensor]:
    points = task.sample(rows // task.outputs)
    return lambda: task.residual(points)


def ours(task: Forward, rows: int = ROWS) -> Step:
    optimizer = sisqo_torch.SISQOGaussNewton(task.net.parameters(), task.constraints)
    return lambda _: optimizer.step(fresh_residuals(task, rows))


def ours_on_data(task: Oscillator) -> Step:
    """With the minibatches that the other methods get."""
    task.cast(torch.float64)
    optimizer = sisqo_torch.SISQOGaussNewton(task.net.parameters(), task.constraints)

    def step(_: float) -> None:
        batch = torch.randint(len(task.times), (task.batch_size,), device=task.device)
        optimizer.step(lambda: task.predict(task.times[batch]) - task.observed[batch])

    return step


class WeightedLevenbergMarquardt:
    """The constraints are residuals too, with a weight that rises as the damping falls. J comes from this library."""

    def __init__(self, task: Forward, rows: int, power: float) -> None:
        self.task, self.rows, self.power, self.damping = task, rows, power, 1.0
        self.flat = FlatParameters(list(task.net.parameters()))
        self.structure: Structure | None = None

    def jacobian(self, values: Tensor) -> Tensor:
        factors: Factors
        with torch.no_grad():
            factors, self.structure = PointGraph(values, self.flat, seed=0).factored(self.structure)
            factors.write(matrix := values.new_zeros(factors.shape))
        return matrix

    def __call__(self, progress: float) -> None:
        residuals, weight = fresh_residuals(self.task, self.rows), min(max(self.damping**-self.power, 1.0), 1e4)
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


def self_scaled_broyden(task: Forward, adam_weight: float, weight: float) -> Step:
    """scimba's, on fixed points, after a short run of Adam."""
    dtype = torch.get_default_dtype()
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    torch.set_default_device(None)  # the import sets both defaults
    torch.set_default_dtype(task.dtype)
    optimizer = SSBroyden(task.net.parameters(), tolerance_grad=1e-30, method="ssbroyden")
    torch.set_default_dtype(dtype)
    rough, closure = penalty(task, adam_weight, lr=1e-2), penalized(task, optimizer, weight, scale=1.0)
    return lambda progress: rough(progress / WARM_UP) if progress < WARM_UP else optimizer.step(closure)


def soap(task: Forward, weight: float, lr: float) -> Step:
    """torchzero's."""
    import torchzero

    optimizer = torchzero.Optimizer(task.net.parameters(), torchzero.m.SOAP(), torchzero.m.LR(lr))
    return descend(optimizer, lr, lambda: task.loss() + weight * task.constraints().square().mean())


SUITS = of_kind("least squares")
METHODS = [
    *grid("levenberg", WeightedLevenbergMarquardt, SUITS, "rows power", product((384, 768), (0.25, 0.5))),
    *grid("ssbroyden", self_scaled_broyden, SUITS, "w then", ((1, 10), (100, 1e3))),
    *grid("soap", soap, SUITS, "w lr", ((1, 1e-2), (100, 1e-2), (100, 3e-3))),
    Method(OURS, "SISQOGaussNewton", ours, SUITS),
    Method(OURS, "SISQOGaussNewton-rows768", lambda task: ours(task, 768), SUITS),
    Method(OURS, "SISQOGaussNewton-data", ours_on_data, lambda task: issubclass(task, Oscillator)),
]

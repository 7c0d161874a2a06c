"""Train a DeepXDE model with `SISQOGaussNewton`. Needs the `deepxde` extra."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Any

import deepxde as dde
import torch
from torch import Tensor

from sisqo_torch.optim.gauss_newton import SISQOGaussNewton

__all__ = ["attach"]


def attach(model: Any, constraints: Collection[Any] | None = None, **arguments: Any) -> SISQOGaussNewton:
    """Make `model.train` take steps of `SISQOGaussNewton`, until the model is compiled again. Return the optimizer.

    The terms that are not constraints become residuals, with the model's `loss_weights`. A term with the weight 0 is
    left out. Some hundreds of iterations do the work of tens of thousands of Adam's.

    Args:
        model: a compiled `dde.Model` on the PyTorch backend, with `PDE` or `TimePDE` data and the loss `"MSE"`.
        constraints: the terms to enforce, as members of `model.data.bcs`, with `model.data.pde` for the equation. By
            default they are the initial and boundary conditions, but not the measurements in a `PointSetBC` or a
            `PointSetOperatorBC`.
        arguments: are passed on to the optimizer.

    Example:
        >>> model.compile("adam", lr=1e-3)
        >>> attach(model)
        >>> model.train(iterations=200)
    """
    _check_supported(model)
    terms = _Terms(model)
    if constraints is None:
        measured = dde.icbc.PointSetBC, dde.icbc.PointSetOperatorBC
        constraints = [bc for bc in model.data.bcs if not isinstance(bc, measured)]
    if not isinstance(constraints, Collection) or any(each not in terms.sources for each in constraints):
        raise ValueError("Invalid constraints: expected a list of members of model.data.bcs, or of model.data.pde")
    hard = [index for index, source in enumerate(terms.sources) if source in constraints and terms.weight(index)]
    soft = [index for index, source in enumerate(terms.sources) if source not in constraints]
    if not any(map(terms.weight, soft)):
        raise ValueError("Every term of the model is a constraint, so nothing is left to fit. Pass fewer constraints.")
    variables = [*model.net.parameters(), *model.external_trainable_variables]
    optimizer = SISQOGaussNewton(variables, (lambda: terms.errors(hard)) if hard else (), **arguments)

    def train_step(*_: object) -> None:
        model.net.train()
        optimizer.step(lambda: terms.residuals(soft))

    # Under the name of L-BFGS, `train` would take a loop of its own.
    model.opt, model.opt_name, model.lr_scheduler, model.train_step = optimizer, "SISQOGaussNewton", None, train_step
    return optimizer


def _check_supported(model: Any) -> None:
    if (backend := dde.backend.backend_name) != "pytorch":
        raise RuntimeError(f"DeepXDE's backend is {backend}. Set DDE_BACKEND=pytorch before importing it.")
    if not isinstance(model, dde.Model) or model.train_step is None:
        raise ValueError("Invalid model: expected a dde.Model that has been compiled. Call model.compile(...) first.")
    if type(model.data).losses is not dde.data.PDE.losses:
        raise TypeError(f"The model's data is a {type(model.data).__name__}. Only PDE and TimePDE are supported.")
    if model.net.regularizer is not None:
        raise ValueError("The network has a regularizer, which SISQOGaussNewton would ignore. Remove it.")


class _Terms:
    """The errors behind the model's losses, in their order: one for each equation, and then for each condition."""

    def __init__(self, model: Any) -> None:
        self._model, data = model, model.data
        # DeepXDE caches boundary values by the id of the points' array, which a freed array would pass on.
        self._arrays: dict[int, Any] = {}
        with torch.random.fork_rng():
            losses = model.outputs_losses_train(data.train_x, data.train_y, data.train_aux_vars)[1]
        with torch.random.fork_rng():
            errors = self._evaluate(with_equation=True)
        self._equations = len(errors) - len(data.bcs)
        self.sources = [data.pde] * self._equations + list(data.bcs)
        squares = torch.stack([self.weight(index) * error.square().mean() for index, error in enumerate(errors)])
        if not torch.allclose(squares.to(losses), losses, rtol=1e-3, atol=0, equal_nan=True):
            raise ValueError('The model\'s loss is not a mean of squares. Compile it with loss="MSE".')

    def weight(self, index: int) -> float:
        return 1.0 if self._model.loss_weights is None else float(self._model.loss_weights[index])

    def errors(self, chosen: Sequence[int]) -> dict[str, Tensor]:
        found, first = self._evaluate(with_equation=min(chosen) < self._equations), self._equations
        return {
            f"pde[{index}]" if index < first else f"bcs[{index - first}]": found[index - len(self.sources)]
            for index in chosen
        }

    def residuals(self, chosen: Sequence[int]) -> dict[str, Tensor]:
        """Their sum of squares is that of the model's losses."""
        chosen = list(filter(self.weight, chosen))
        return {
            name: error * math.sqrt(self.weight(index) / max(error.numel(), 1))
            for index, (name, error) in zip(chosen, self.errors(chosen).items(), strict=True)
        }

    def _evaluate(self, with_equation: bool) -> list[Tensor]:
        """Let DeepXDE compute its losses, with a loss function that returns the error as it is."""
        model, data = self._model, copy.copy(self._model.data)
        if not with_equation:  # the conditions' points come first
            data.pde, data.train_x = None, data.train_x_bc
        self._arrays[id(data.train_x)] = data.train_x
        inputs, auxiliary = torch.as_tensor(data.train_x).requires_grad_(), data.train_aux_vars
        model.net.auxiliary_vars = None if auxiliary is None else torch.as_tensor(auxiliary[: len(inputs)])
        try:
            return data.losses(None, model.net(inputs), lambda _, error: error, inputs, model, aux=[model.net])
        finally:
            dde.grad.clear()

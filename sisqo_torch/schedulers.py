"""Sequences of β, the factor on the step size. Use them like torch's learning rate schedulers.

Call `scheduler.step()` after `optimizer.step()`. They write `"beta"` in every parameter group and leave `lr` alone.
"""

from collections.abc import Callable
from typing import Any

from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.sisqo import SISQO
from sisqo_torch.options import is_number

__all__ = [
    "BetaScheduler",
    "ConstantBeta",
    "LambdaBeta",
    "PolynomialBeta",
    "TheoremConstantBeta",
    "TheoremDiminishingBeta",
]


class BetaScheduler:
    """The base class. A subclass sets its attributes, calls this constructor last, and defines `get_beta`."""

    def __init__(self, optimizer: ConstrainedOptimizer) -> None:
        if not isinstance(getattr(optimizer, "optimizer", optimizer), ConstrainedOptimizer):  # wrappers hold one
            raise TypeError(f"{type(optimizer).__name__} has no beta to schedule. Pass a SISQO or a SISQOAdam.")
        self.optimizer = optimizer
        self.base_beta: float = optimizer.param_groups[0]["beta"]
        self.last_epoch = 0
        self._write(self.get_beta())

    def get_beta(self) -> float:
        """Return β for step number `last_epoch`, counted from 0."""
        raise NotImplementedError

    def get_last_beta(self) -> float:
        """Return the β that the optimizer's next step will use."""
        return self._last_beta

    def step(self) -> None:
        self.last_epoch += 1
        try:
            self._write(self.get_beta())
        except BaseException:
            self.last_epoch -= 1
            raise

    def _write(self, beta: float) -> None:
        if not 0 < beta <= 1:
            raise ValueError(f"Invalid beta: {beta!r} at step {self.last_epoch} (expected a number in (0, 1])")
        self._last_beta = float(beta)
        for group in self.optimizer.param_groups:
            group["beta"] = self._last_beta

    def state_dict(self) -> dict[str, Any]:
        """Return the state, without the optimizer or any function."""
        return {name: value for name, value in vars(self).items() if name != "optimizer" and not callable(value)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if set(state_dict) != set(self.state_dict()):
            raise ValueError(f"This state dict is not a {type(self).__name__}'s: it has the keys {sorted(state_dict)}.")
        self._write(state_dict["_last_beta"])
        vars(self).update(state_dict)


class ConstantBeta(BetaScheduler):
    """Holds β at `beta`, by default the optimizer's."""

    def __init__(self, optimizer: ConstrainedOptimizer, beta: float | None = None) -> None:
        if beta is not None and not (is_number(beta) and 0 < beta <= 1):
            raise ValueError(f"Invalid beta: {beta!r} (expected None or a number in (0, 1])")
        self.beta = beta
        super().__init__(optimizer)

    def get_beta(self) -> float:
        return self.base_beta if self.beta is None else self.beta


class PolynomialBeta(BetaScheduler):
    """β₀ / (1 + k/timescale)^power. For a power in (½, 1], Σβ diverges and Σβ² does not."""

    def __init__(self, optimizer: ConstrainedOptimizer, power: float = 1.0, timescale: float = 1.0) -> None:
        for name, value in (("power", power), ("timescale", timescale)):
            if not (is_number(value) and value > 0):
                raise ValueError(f"Invalid {name}: {value!r} (expected a finite positive number)")
        self.power, self.timescale = power, timescale
        super().__init__(optimizer)

    def get_beta(self) -> float:
        return self.base_beta / (1 + self.last_epoch / self.timescale) ** self.power


class LambdaBeta(BetaScheduler):
    """β₀ · beta_lambda(k), as `LambdaLR` does for the learning rate."""

    def __init__(self, optimizer: ConstrainedOptimizer, beta_lambda: Callable[[int], float]) -> None:
        if not callable(beta_lambda):
            raise ValueError(f"Invalid beta_lambda: {beta_lambda!r} (expected a function of the step number)")
        self.beta_lambda = beta_lambda
        super().__init__(optimizer)

    def get_beta(self) -> float:
        return self.base_beta * self.beta_lambda(self.last_epoch)


class TheoremConstantBeta(BetaScheduler):
    """Case (i) of the paper's Theorem 1: β = min(1, 1/a₋₁, ψa / ((1 − η)(a + θ))), with a = 2(1 − η)ξτ/(τL + Γ).

    β is tiny at the default θ = 1e4, so give the optimizer a small `Options.theta`. Where L or Γ is not given, the
    largest value reported so far stands in for it, and the theorem does not apply.
    """

    def __init__(self, optimizer: SISQO, psi: float = 0.5) -> None:
        if not isinstance(getattr(optimizer, "optimizer", optimizer), SISQO):
            raise TypeError(f"Theorem 1 is about SISQO, not {type(optimizer).__name__}.")
        if not (is_number(psi) and 0 < psi < 1):
            raise ValueError(f"Invalid psi: {psi!r} (expected a number in (0, 1))")
        inner: SISQO = getattr(optimizer, "optimizer", optimizer)
        self.psi = psi
        self.tau, self.xi = inner.options.merit_parameter, inner.options.ratio_parameter
        self.lipschitz = inner.lipschitz if isinstance(inner.lipschitz, int | float) else 0.0
        self.jacobian_lipschitz = inner.jacobian_lipschitz or 0.0
        self.last_fall = 0
        self.optimizer = optimizer
        self.first_ratio = self._ratio()
        super().__init__(optimizer)

    @property
    def _inner(self) -> ConstrainedOptimizer:
        return getattr(self.optimizer, "optimizer", self.optimizer)

    def _ratio(self) -> float:
        """a. Until some curvature is known, that of H = I stands in."""
        curvature = self.tau * self.lipschitz + self.jacobian_lipschitz or self.tau
        return 2 * (1 - self._inner.options.eta) * self.xi * self.tau / curvature

    def get_beta(self) -> float:
        options, report = self._inner.options, self._inner.report
        if report is not None:
            if report.merit_parameter < self.tau or report.ratio_parameter < self.xi:
                self.last_fall = self.last_epoch
            self.tau, self.xi = report.merit_parameter, report.ratio_parameter
            self.lipschitz = max(self.lipschitz, report.lipschitz)
            self.jacobian_lipschitz = max(self.jacobian_lipschitz, report.jacobian_lipschitz)
        a = self._ratio()
        return min(1.0, 1 / self.first_ratio, self.psi * a / ((1 - options.eta) * (a + options.theta)))


class TheoremDiminishingBeta(TheoremConstantBeta):
    """Case (ii): the β of case (i) over k − k̂ + 1, where k̂ is the first step to use the present τ and ξ."""

    def get_beta(self) -> float:
        return super().get_beta() / (self.last_epoch - self.last_fall + 1)

"""What the optimizers tell their caller."""

import inspect
import warnings
from dataclasses import dataclass, field
from typing import Literal

from sisqo_torch.jacobian.products import Preconditioner
from sisqo_torch.step.termination import Test

Outcome = Literal["accepted", "stationary", "paused", "iteration_limit", "breakdown", "low_curvature", "blocked"]


class ConstraintWarning(UserWarning):
    """Training goes on, but the constraints may not be met, or the fit may be lost. The message gives a remedy."""


def warn(message: str) -> None:
    """Point at the caller's line, however many of torch's wrappers lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("sisqo_torch", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConstraintWarning, stacklevel=level)


@dataclass(frozen=True, kw_only=True)
class Report:
    """The record of one step.

    Attributes:
        step: steps taken so far, this one included.
        violation: the largest |c|, or distance outside the limits, at the start of the step.
        violations: the same for each named constraint.
        estimates: for each `ExpectedConstraint`, the flattened estimate of its mean at the start of the step.
        standard_errors: those of `estimates`.
        active_rows: inequalities that the step held at a limit.
        active_bounds: entries of the parameters that it held at one of their `Bounds`.
        outcome: `"accepted"`: a termination test passed. `"stationary"`: nothing was left to gain at working
            precision. `"paused"`: every learning rate is 0. The others are fallbacks. `"iteration_limit"` and
            `"breakdown"`: MINRES ended with no test met, and its last iterate served. `"low_curvature"`: H was
            shifted by `hessian_shift`. `"blocked"`: no trial point was acceptable, and nothing moved.
        test: the termination test that accepted the direction, if one did.
        step_size: α. The paper's interval for it is `min_step_size` to `max_step_size`.
        beta: β.
        merit_parameter: τ after the step.
        ratio_parameter: ξ after the step.
        lipschitz: the L behind the step size, whether given or measured.
        jacobian_lipschitz: likewise Γ.
        cg_iterations: iterations for the normal step and the correction.
        minres_iterations: iterations for the tangential step.
        jacobian_products: products Jv and Jᵀw through the constraints. Forming a dense J counts as m.
        jacobian: the route that the solves took.
        jacobian_age: steps since the Jacobian in the solves was evaluated.
        preconditioner: the preconditioner of the solves.
        damping: μ, relative to rows of unit length.
        trust_radius: the bound on the next normal step.
        hessian_shift: the multiple of the identity that was added to H. For `SISQOGaussNewton` it is λ.
        corrected: whether a second-order correction was added.
        gentle_start: whether the constraints were still being eased in.
    """

    step: int
    violation: float
    violations: dict[str, float] = field(default_factory=dict)
    estimates: dict[str, tuple[float, ...]] = field(default_factory=dict)
    standard_errors: dict[str, tuple[float, ...]] = field(default_factory=dict)
    active_rows: int = 0
    active_bounds: int = 0
    outcome: Outcome
    test: Test | None = None
    step_size: float = 0.0
    min_step_size: float = 0.0
    max_step_size: float = 0.0
    beta: float
    merit_parameter: float
    ratio_parameter: float
    lipschitz: float = 0.0
    jacobian_lipschitz: float = 0.0
    cg_iterations: int = 0
    minres_iterations: int = 0
    jacobian_products: int = 0
    jacobian: Literal["dense", "matrix_free"] = "matrix_free"
    jacobian_age: int = 0
    preconditioner: Preconditioner | None = None
    damping: float = 0.0
    trust_radius: float = float("inf")
    hessian_shift: float = 0.0
    corrected: bool = False
    gentle_start: bool = False

    @property
    def fallback(self) -> bool:
        """Whether the step left the algorithm's normal course; `outcome` says how."""
        return self.outcome not in ("accepted", "stationary", "paused")


@dataclass(frozen=True, kw_only=True)
class Restoration:
    """The record of `restore_feasibility`.

    Attributes:
        converged: whether `violation` is at most the tolerance, with two standard errors added to each estimate.
        violation: the largest violation afterwards.
        initial_violation: the same before.
        steps: normal steps tried.
        standard_error: the largest among the estimates of `ExpectedConstraint`s afterwards.
    """

    converged: bool
    violation: float
    initial_violation: float
    steps: int
    standard_error: float = 0.0

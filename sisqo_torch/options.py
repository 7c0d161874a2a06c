"""The constants of the method."""

import math
from dataclasses import dataclass, fields
from typing import Any

_FRACTIONS = (
    "kappa",
    "normal_tolerance",
    "sigma_u",
    "sigma_c",
    "epsilon_r",
    "merit_decrease",
    "ratio_decrease",
    "eta",
)
_LEAST_COUNTS = {
    "max_krylov_iterations": 1,
    "check_every": 1,
    "jacobian_reuse": 1,
    "memory_budget": 0,
    "gentle_start_steps": 0,
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Constants shared by `SISQO`, `SISQOAdam` and `SISQOGaussNewton`. The defaults need no tuning.

    Numbers in parentheses are equations of Curtis, Robinson and Zhou (2024).

    Args:
        kappa: relative residual at which the tangential solve may stop, in (13) and (42).
        normal_tolerance: relative residual at which the normal solve stops. `None` is 0.1, or 0.5 for
            `SISQOAdam` without a preconditioner, whose next step disturbs c by more than a tighter solve gains.
        merit_parameter: the first τ, the weight of the objective in the merit function τf + ‖c‖.
        ratio_parameter: the first ξ, which sets the least step size.
        merit_decrease: least relative fall of τ when it falls, ε_τ in (17).
        ratio_decrease: least relative fall of ξ when it falls, ε_ξ in (22).
        cauchy_fraction: share of the Cauchy decrease that a normal step must achieve, ε_c in (6).
        sigma_u, sigma_c: required model reduction, in (12).
        epsilon_r: share of the normal step's progress that TT2 must keep, in (16).
        epsilon_u, kappa_u, kappa_v: bounds on the tangential step and its curvature, in (15).
        kappa_rho, kappa_r: absolute bounds on the residuals, in (14).
        eta: required decrease of the merit function, in (21) and (25).
        theta: width of the step size interval, in (26).
        max_krylov_iterations: limit for each solve. `None` is 100(n + m) without damping; with it, 20 for
            `SISQOAdam`, 50 for `SISQOGaussNewton` and 500 for `SISQO`.
        check_every: Krylov iterations between termination checks, each of which waits for the device.
            With `None`, the first check comes near the iteration at which the last step's solve ended.
        damping: damp both solves, and keep the normal step inside a trust radius. The gentle start and the
            handling of redrawn or noisy constraints work through it.
        row_scaling: give the rows of the Jacobian unit length.
        correction: add a second-order correction when the constraints curve away from their linearization.
        local_curvature: measure unknown Lipschitz constants along the step, not towards a random point.
        fast_solves: let `"auto"` cache and precondition, and let MINRES work on the multipliers alone.
        jacobian_reuse: most steps that one dense Jacobian serves. A stale one is replaced sooner.
        memory_budget: bytes that `"auto"` may spend on a cached Jacobian or a preconditioner, temporaries included.
        gentle_start_steps: most steps of `SISQOAdam`'s gentle start; 0 enforces the constraints at once.
        check_derivatives: compare the constraints' derivatives with finite differences at the first step.
    """

    kappa: float = 0.1
    normal_tolerance: float | None = None
    merit_parameter: float = 0.1
    ratio_parameter: float = 1.0
    merit_decrease: float = 0.01
    ratio_decrease: float = 0.01
    cauchy_fraction: float = 0.9
    sigma_u: float = 0.1
    sigma_c: float = 0.1
    epsilon_r: float = 0.9
    epsilon_u: float = 1e-8
    kappa_u: float = 1000.0
    kappa_v: float = 0.1
    kappa_rho: float = 100.0
    kappa_r: float = 100.0
    eta: float = 0.5
    theta: float = 1e4
    max_krylov_iterations: int | None = None
    check_every: int | None = None
    damping: bool = True
    row_scaling: bool = True
    correction: bool = True
    local_curvature: bool = True
    fast_solves: bool = True
    jacobian_reuse: int = 16
    memory_budget: int = 2**28
    gentle_start_steps: int = 1500
    check_derivatives: bool = True

    @classmethod
    def paper(cls, kappa: float = 0.1, merit_parameter: float = 0.1, **changes: Any) -> "Options":
        """Return the published constants, with every addition to the paper's algorithm turned off."""
        published: dict[str, Any] = {
            "normal_tolerance": 0.1,
            "cauchy_fraction": 1.0,
            "damping": False,
            "row_scaling": False,
            "correction": False,
            "local_curvature": False,
            "fast_solves": False,
            "jacobian_reuse": 1,
            "gentle_start_steps": 0,
        }
        return cls(kappa=kappa, merit_parameter=merit_parameter, **published | changes)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            expected = _unmet_requirement(field.name, value, field.default)
            if expected:
                raise ValueError(f"Invalid {field.name}: {value!r} (expected {expected})")
        if self.sigma_c >= self.epsilon_r:
            raise ValueError(f"Invalid sigma_c: {self.sigma_c!r} (expected less than epsilon_r, {self.epsilon_r!r})")


def is_number(value: object) -> bool:
    """Whether `value` is a finite int or float."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _unmet_requirement(name: str, value: Any, default: object) -> str | None:
    if value is None and default is None:
        return None
    if isinstance(default, bool):
        met, expected = isinstance(value, bool), "True or False"
    elif name in _LEAST_COUNTS:
        least = _LEAST_COUNTS[name]
        met = type(value) is int and value >= least
        expected = f"an integer of at least {least}"
    elif name in _FRACTIONS:
        met, expected = is_number(value) and 0 < value < 1, "a number in (0, 1)"
    elif name == "cauchy_fraction":
        met, expected = is_number(value) and 0 < value <= 1, "a number in (0, 1]"
    elif name == "theta":
        met, expected = is_number(value) and value >= 0, "a finite number of at least 0"
    else:
        met, expected = is_number(value) and value > 0, "a finite positive number"
    return None if met else expected

"""Normal steps on their own: Levenberg–Marquardt iterations on ‖c‖."""

import dataclasses

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.violations import explaining, largest_violation
from sisqo_torch.jacobian.assembly import Effort, scale, subproblem
from sisqo_torch.linalg.system import Status
from sisqo_torch.optim.method import Method
from sisqo_torch.options import is_number
from sisqo_torch.report import Restoration
from sisqo_torch.safeguards.active_set import active_set
from sisqo_torch.safeguards.correction import Correction
from sisqo_torch.safeguards.damping import TrustRegion
from sisqo_torch.safeguards.trial import Move, try_step
from sisqo_torch.state import State
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.parts import Hessian
from sisqo_torch.step.step_size import StepSize

_EFFORT = Effort(max_iterations=500)  # it runs once, and is asked for the last digits
_MOST_TRIALS = 12  # each quarters the radius


def check_arguments(tol: float, max_steps: int) -> None:
    if not (is_number(tol) and tol >= 0):
        raise ValueError(f"Invalid tol: {tol!r} (expected a finite number of at least 0)")
    if type(max_steps) is not int or max_steps < 0:
        raise ValueError(f"Invalid max_steps: {max_steps!r} (expected an integer of at least 0)")


def restore(method: Method, here: Linearization, tol: float, max_steps: int) -> Restoration:
    """Move the parameters to the most feasible point found. The optimizer's state is left alone."""
    curvature, scratch = method.curvature(), State({}, [], here.flat)
    curvature.measure_units(here, None)
    variables, units = curvature.restoration_variables(), here.units
    initial = least = largest_violation(here)
    best, steps = here.x, 0
    while least > tol and steps < max_steps:
        with explaining(here):
            step, steps = _step(method, scratch, here, variables), steps + 1
        if step is None:
            break
        here.flat.write(here.ranks.share(here.flat.inside(here.x + step)))
        here = here.again(bends=False)
        here.units = units
        violation = largest_violation(here)
        best, least = (here.x, violation) if violation < least else (best, least)
    if best is not here.x:
        here.flat.write(best)
    return Restoration(converged=least <= tol, violation=least, initial_violation=initial, steps=steps)


def shortfall(result: Restoration, tol: float, dtype: torch.dtype) -> str:
    start = f"restore_feasibility could not reach tol={tol:g}: the violation is {result.violation:.2e} after"
    if result.violation <= tol + 4 * result.standard_error:
        return (
            f"{start} {result.steps} steps, with a standard error of {result.standard_error:.1e}. The batches "
            f"can vouch for no less than {result.violation + 2 * result.standard_error:.1e}. Raise tol, or draw "
            "larger batches."
        )
    return (
        f"{start} {result.steps} steps. The constraints may be infeasible, or tol may be below the rounding of "
        f"{dtype}. Raise tol or max_steps, or use float64."
    )


def _step(method: Method, state: State, here: Linearization, variables: Variables) -> Tensor | None:
    options, zero = dataclasses.replace(method.options, damping=True), torch.zeros_like(here.x)
    limits = active_set(state, here, False, _EFFORT, options)
    route = method.choice.route(
        state, here, options, reuse=1, diagonal=True, rough_scale=method.curvature().rough_scale
    )
    scaled = scale(route, here, variables, (), zero, torch.zeros_like(here.c), zero)._replace(noise=0.0)
    whole = subproblem(scaled, Hessian(1.0), method.choice.preconditioner, _EFFORT, options)
    region = TrustRegion(state, max(scaled.x_norm, 1.0), min(here.eps**2, 1e-3))
    correction = Correction(options)
    for _ in range(_MOST_TRIALS):
        problem, normal = limits.damping(scaled, region).bounded(whole, lambda posed: normal_step(posed, options))
        if normal.length == 0 and problem.face.whole(normal.v) is normal.v:
            break
        predicted = problem.face.spread(torch.add(normal.residual, normal.w, alpha=-problem.mu))
        trial = try_step(scaled, problem, problem.face.whole(normal.v), predicted, 1.0, correction.prepare)
        trial = correction.apply(scaled, problem, trial, True)
        if trial.reached_norm < scaled.c_norm:
            region.learn(problem, normal, Move(trial.step, StepSize(1, 1, 1), trial.excess(0.0)), 0.0, Status.CONVERGED)
            route.learn(normal.iterations, scaled.c_norm, problem.mu)
            return trial.step
        region.mu, region.radius = problem.mu, min(region.radius, normal.length or region.radius) / 4
    return None

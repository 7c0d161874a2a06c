"""Normal steps on their own: Levenberg–Marquardt iterations on ‖c‖."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.violations import Violations, explaining
from sisqo_torch.diagnostics.report import Restoration
from sisqo_torch.globalization.trial import Trial
from sisqo_torch.globalization.trust_region import TrustRegion
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.jacobian.route import Needs, Route
from sisqo_torch.options import is_number
from sisqo_torch.qp.program import Effort, QuadraticProgram
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.step.parts import Hessian
from sisqo_torch.step.step_size import StepSize

_EFFORT = Effort(max_iterations=500)  # it runs once, and is asked for the last digits
_MOST_TRIALS = 12  # each quarters the radius


def check_arguments(tol: float, max_steps: int) -> None:
    if not (is_number(tol) and tol >= 0):
        raise ValueError(f"Invalid tol: {tol!r} (expected a finite number of at least 0)")
    if type(max_steps) is not int or max_steps < 0:
        raise ValueError(f"Invalid max_steps: {max_steps!r} (expected an integer of at least 0)")


def restore(
    variables_at: Callable[[Linearization], Variables],
    needs: Needs,
    linearization: Linearization,
    tol: float,
    max_steps: int,
) -> Restoration:
    """Move the parameters to the most feasible point found. The optimizer's state is left alone."""
    needs = needs._replace(options=dataclasses.replace(needs.options, damping=True))
    variables, route, region = variables_at(linearization), Route(), TrustRegion()
    initial = least = Violations(linearization).largest
    best, steps = linearization.x, 0
    while least > tol and steps < max_steps:
        with explaining(linearization):
            step, steps = _step(linearization, variables, needs, route, region), steps + 1
        if step is None:
            break
        linearization.flat.write(linearization.ranks.share(linearization.flat.inside(linearization.x + step)))
        linearization = linearization.again(bends=False)
        violation = Violations(linearization).largest
        best, least = (linearization.x, violation) if violation < least else (best, least)
    if best is not linearization.x:
        linearization.flat.write(best)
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


def _step(
    linearization: Linearization, variables: Variables, needs: Needs, route: Route, region: TrustRegion
) -> Tensor | None:
    if route.name == "dense":  # so that its working rows are counted before it is formed
        route.forget("rows")
    jacobian, survey = route.jacobian(linearization, variables, (), None, needs)
    zeros = torch.zeros_like(linearization.x), torch.zeros_like(linearization.c)
    scaled = Scaled(linearization, jacobian, route.row_scale, survey.working.capacity, *zeros, measured_noise=None)
    for _ in range(_MOST_TRIALS):
        radius, mu = (
            region.limited(max(scaled.x_norm, 1.0)),
            region.first_damping(min(linearization.eps**2, 1e-3), jacobian.dtype),
        )
        found = QuadraticProgram(scaled, needs, _EFFORT, mu).normal_step(Hessian(1.0), radius)
        normal, mu = found.normal, found.problem.mu
        if normal.length == 0 and found.face.offset is None:
            break
        trial = Trial(found, found.face.whole(normal.v), torch.add(normal.residual, normal.w, alpha=-mu), 1.0, True)
        trial.correct(needs.options)
        if trial.reached_norm < scaled.c_norm:
            region.learn(found, trial.move(StepSize(1, 1, 1), False))
            route.confirm(linearization, survey, 0.0)
            route.learn(found.cg_iterations, mu, False, needs.options)
            return trial.step
        region.shrink(found)
    return None

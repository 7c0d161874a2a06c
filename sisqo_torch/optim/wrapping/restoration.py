"""`Constrained.restore_feasibility`: its own cheap normal steps first, and `SISQO`'s damped ones for what is left."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.constraints.box import Boxes
from sisqo_torch.constraints.declarations import Bounds
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.diagnostics.report import Restoration, warn
from sisqo_torch.optim.restoration import check_arguments, shortfall
from sisqo_torch.optim.sisqo import SISQO
from sisqo_torch.optim.wrapping.observer import Setting
from sisqo_torch.optim.wrapping.problem import WrappedProblem
from sisqo_torch.optim.wrapping.projection import project, violation
from sisqo_torch.options import Options
from sisqo_torch.ranks import largest

_ITERATIONS = 4


def restore_wrapped(
    problem: WrappedProblem, parameters: Sequence[Tensor], setting: Setting, tol: float, max_steps: int
) -> Restoration:
    check_arguments(tol, max_steps)
    with ExactArithmetic(setting.like.device, parameters):
        result = _projected(problem, parameters, setting, tol, max_steps)
    if any(map(space.is_sharded, parameters)) or (result.converged and not problem.expected):
        if not result.converged:
            warn(shortfall(result, tol, parameters[0].dtype))
        return result
    declared = {function.name: function.declaration for function in (*problem.fixed, *problem.expected)}
    moving = {id(parameter) for parameter in parameters}
    for name, bounds in problem.bounds.items():
        if bounded := [tensor for tensor in bounds.params if id(tensor) in moving]:
            declared[name] = Bounds(bounded, bounds.lower, bounds.upper)  # type: ignore[assignment]
    solver = SISQO(
        parameters,
        declared,
        lr=1.0,
        options=Options(check_derivatives=False),
        distributed="off" if setting.group is None else "replicated",
        process_group=setting.group,
    )
    rest = solver.restore_feasibility(tol, max_steps - result.steps)
    initial = max(result.initial_violation, rest.initial_violation)
    return dataclasses.replace(rest, initial_violation=initial, steps=result.steps + rest.steps)


def _projected(
    problem: WrappedProblem, parameters: Sequence[Tensor], setting: Setting, tol: float, max_steps: int
) -> Restoration:
    """Go on for as long as each step halves the violation, and take back one that raises it."""
    boxes, one = Boxes(problem.bounds, parameters), torch.ones_like(setting.like)
    boxes.clamp()
    graph = problem.evaluate(parameters, setting)
    limits, parts = graph.limits(), graph.transpose(graph.values)
    reached = [parameter for parameter, part in zip(parameters, parts, strict=True) if part is not None]
    initial = least = largest(violation(graph.values, limits)).item()
    steps, last = 0, 2 * least
    while reached and tol < least <= last / 2 and steps < max_steps:
        kept, last, steps = [parameter.clone() for parameter in reached], least, steps + 1
        project(graph.again(reached), limits, boxes, one, space.norms(reached, one).norm() + 1, _ITERATIONS, True)
        least = largest(violation(graph.again(reached).values, limits)).item()
        if not least < last:
            least = last
            for parameter, values in zip(reached, kept, strict=True):
                parameter.copy_(values)
    return Restoration(converged=least <= tol, violation=least, initial_violation=initial, steps=steps)

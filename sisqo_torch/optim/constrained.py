"""Constraints around any torch optimizer."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer

from sisqo_torch import space
from sisqo_torch.constraints.box import Boxes
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.limits import Limits
from sisqo_torch.constraints.response import Rates
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.graph import Graph
from sisqo_torch.derivatives.pullback import independence_error
from sisqo_torch.diagnostics.report import Report, Restoration, warn
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.wrapping.fixed_rows import FixedRows
from sisqo_torch.optim.wrapping.observer import Setting
from sisqo_torch.optim.wrapping.problem import WrappedProblem
from sisqo_torch.optim.wrapping.restoration import restore_wrapped
from sisqo_torch.optim.wrapping.wrapper import Wrapper

_INTERVAL = 10  # steps between looks, each of which measures the inner optimizer and waits for the device once
_FIRST_STEPS = (1, 2)  # these measure it too,
_FIRST_STEPS_OF_MEANS = (1, 2, 4, 8)  # or these, if there are rows that no normal step will catch as a momentum builds


class _Start(NamedTuple):
    """The fixed rows before the inner step."""

    rows: FixedRows
    graph: Graph
    limits: Limits | None
    reached: list[Tensor]  # or all that move, on a step that takes no Jᵀy


class Constrained(Wrapper):
    """Makes a torch optimizer train under constraints, with no penalty weight or dual rate to tune.

    It is the step of Curtis, Robinson and Zhou (2024) with H left to `optimizer`. That optimizer's step on g + Jᵀy is
    the tangential step, and a few iterations of CG on min ‖c + Jv‖ are the normal step. No Jacobian is formed. For
    ill-conditioned rows, such as a PDE's, use `SISQOAdam`.

    Args:
        optimizer: any optimizer that steps from `.grad`. Its `param_groups` and `state` are shared.
        constraints: a `Constraint`, `PointwiseConstraint`, `ExpectedConstraint`, `ObservedConstraint` or `Bounds`, a
            function of no arguments that must be zero, or a list or dict of them.
        distributed: `"replicated"` if the ranks of `torch.distributed` train one model, and otherwise `"off"`.
        process_group: those ranks; by default all.

    Example:
        >>> unit_rows = lambda: layer.weight.square().sum(1) - 1
        >>> optimizer = Constrained(torch.optim.AdamW(model.parameters(), 3e-4), unit_rows)
    """

    def __init__(
        self,
        optimizer: Optimizer,
        constraints: Constraints,
        *,
        distributed: Literal["replicated", "off"] = "replicated",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, torch.optim.LBFGS | ConstrainedOptimizer):
            raise TypeError(
                f"Constrained wraps a torch optimizer that steps from .grad alone, not a {type(optimizer).__name__}."
            )
        if distributed not in ("replicated", "off"):
            raise ValueError(f"Invalid distributed: {distributed!r} (expected 'replicated' or 'off')")
        super().__init__(optimizer)
        self._is_distributed, self._process_group = distributed != "off", process_group
        self._problem = WrappedProblem(constraints, self._parameters(), self._setting)
        with torch.no_grad():
            Boxes(self._problem.bounds, [p for p in self._parameters() if p.requires_grad]).clamp()

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`, to which Jᵀy is added.

        Args:
            closure: clears the gradients, computes the loss, calls `backward()` and returns the loss.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        try:
            if (setting := self._setting()).rates.lr:
                self._advance(setting)
            else:
                self.inner.step()
                self._problem.pause()
        finally:
            self._problem.clear()
        return loss

    def _advance(self, setting: Setting) -> None:
        problem, like, looks = self._problem, setting.like, self._problem.steps % _INTERVAL == 0
        evaluates = problem.fixed or problem.expected
        exact = ExactArithmetic(like.device, setting.parameters) if evaluates else torch.no_grad()
        problem.check()
        with exact:
            boxes = Boxes(problem.bounds, self._moving())
            boxes.clamp()
            with problem.remeasuring(setting):
                start = self._add_forces(setting)
            share = problem.bound_gradient(self._parameters(), setting, problem.steps <= _FIRST_STEPS[-1])
            reached = start.reached if start else []
            measured = _union(reached, *(each.reached for each in problem.observers)) if setting.measures else []
            gradient_norms = space.gradient_norms(reached if setting.measures else [], like)
            rows = start.rows if start and reached else None
            origins = [parameter.clone() for parameter in measured or (reached if rows and rows.verifies else ())]

        self.inner.step()

        with exact:
            boxes.clamp()
            problem.note_bound_multipliers(boxes)
            undoing = [x.sub_(p) for x, p in zip(origins, measured or reached, strict=False)]
            step_norms = space.norms(undoing[: len(measured)], like)
            if start and rows and rows.verifies:
                rows.shorten(reached, undoing[: len(reached)], start.graph, start.limits)
            del origins, undoing
            problem.count_step(setting.rates)
            pressing = problem.pressing_means() if setting.measures else 1
            for observer in problem.observers:
                observer.update(_among(step_norms, measured, observer.reached), setting, pressing, share)
            projection = None
            if start and rows:
                graph = start.graph.again(reached)
                if setting.measures:
                    change = graph.values - start.graph.values
                    rows.measure(graph, change, step_norms[: len(reached)], gradient_norms, setting.rates)
                projection = rows.normal_step(graph, start.limits, boxes, setting.rates, looks)
                rows.dual_step(start.graph.values, graph, start.limits, setting.rates, bool(problem.observers))
            if start:
                problem.note_violations(start.graph, start.limits)
            for message in problem.look(projection, reached, setting) if looks else ():
                warn(message)

    def _add_forces(self, setting: Setting) -> _Start | None:
        """Add Jᵀy to the gradients, for the rows that the loop has not seen to. Return the fixed ones, if any."""
        problem, moving = self._problem, self._moving()
        graph = problem.evaluate(moving, setting) if problem.fixed else None
        problem.add_expectations(setting)
        if graph is None:
            return None
        state, limits = problem.fixed_rows(graph), graph.limits()
        since_look = problem.steps % _INTERVAL
        if since_look % state.period and not setting.measures:
            graph.release()
            return _Start(state, graph, limits, moving)
        parts = [(p, part) for p, part in zip(moving, graph.transpose(state.y), strict=True) if part is not None]
        reached = [p for p, _ in parts]
        if len(graph.values) and not reached and len(moving) == len(setting.parameters):
            raise independence_error(problem.fixed[0].name)
        force = [space.on_pattern(*pair) for pair in parts]
        factor = state.bound_force(reached, force, setting.like, setting.measures)
        if setting.measures and reached and limits is None and not problem.observers:  # those need prompt answers
            factor = factor * state.measure_period(reached, force, 1 if since_look else _INTERVAL)
        elif state.period > 1 and not setting.measures:
            factor = factor * min(state.period, _INTERVAL - since_look)
        space.add_to_gradients(reached, force, factor, creates=limits is None or state.is_engaged)
        return _Start(state, graph, limits, reached)

    def _moving(self) -> list[Tensor]:
        """A group at a learning rate of 0 stays put."""
        return [p for group in self.param_groups if group.get("lr", 1) for p in group["params"] if p.requires_grad]

    def _setting(self) -> Setting:
        parameters, steps = [p for p in self._parameters() if p.requires_grad], self._problem.steps
        if not parameters:
            raise ValueError("No parameter requires a gradient. Unfreeze one.")
        lr = max(float(group.get("lr", 1)) for group in self.param_groups)
        first, group = space.local(parameters[0]).detach(), None
        like = first.new_zeros((), dtype=torch.promote_types(first.real.dtype, torch.float32))
        if self._is_distributed and dist.is_available() and dist.is_initialized():
            group = self._process_group or dist.group.WORLD
            group = group if dist.get_world_size(group) > 1 else None
        self._problem.move_to(like)
        first_steps = _FIRST_STEPS_OF_MEANS if self._problem.observers else _FIRST_STEPS
        measures = lr > 0 and (steps in first_steps or steps % _INTERVAL == 0)
        rates = Rates.of(self.param_groups, lr, self._problem.peak_lr)
        return Setting(parameters, rates, measures, group, like)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and with them the observed values that went into them."""
        self.inner.zero_grad(set_to_none)
        for observer in self._problem.observers:
            observer.forget_gradients()

    @property
    def report(self) -> Report | None:
        """The record of the last step, or `None` before the first. Reading it waits for the device."""
        return self._problem.report()

    @property
    def multipliers(self) -> Any:
        """The estimate of y in ∇f + Jᵀy = 0, in the structure and scale of the constraints."""
        setting = self._setting()
        with ExactArithmetic(setting.like.device, setting.parameters):
            return self._problem.multipliers(setting)

    @torch.compiler.disable
    def restore_feasibility(self, tol: float = 1e-6, max_steps: int = 100) -> Restoration:
        """Take normal steps only, until the largest violation is at most `tol`. Warns if it falls short.

        An `ObservedConstraint` cannot be evaluated outside the loop, so it is left out.
        """
        setting = self._setting()
        return restore_wrapped(self._problem, self._moving() or setting.parameters, setting, tol, max_steps)

    def _own_state(self) -> dict[str, Any]:
        return self._problem.saved()

    def _check_own_state(self, record: dict[str, Any]) -> None:
        self._problem.check_saved(record)

    def _load_own_state(self, record: dict[str, Any] | None) -> None:
        self._problem.load(record)


def _union(*groups: list[Tensor]) -> list[Tensor]:
    return list({id(parameter): parameter for group in groups for parameter in group}.values())


def _among(norms: Tensor, owners: list[Tensor], chosen: list[Tensor]) -> Tensor:
    if len(chosen) == len(owners) and all(a is b for a, b in zip(chosen, owners, strict=True)):
        return norms
    by_identity = dict(zip(map(id, owners), norms.unbind(), strict=True))
    return torch.stack([by_identity[id(parameter)] for parameter in chosen]) if chosen else norms[:0]

"""The step pipeline and torch's optimizer protocol, shared by both optimizers."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sisqo_torch.constraints.check import check_derivatives
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.isolation import exact_arithmetic
from sisqo_torch.constraints.linearization import ConstraintSet, Linearization
from sisqo_torch.constraints.structure import rebuild
from sisqo_torch.flat import FlatParameters
from sisqo_torch.optim import checkpoint
from sisqo_torch.optim.alerts import watch
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.groups import Groups, check_group
from sisqo_torch.optim.replicas import Distribution, check_agreement, connect
from sisqo_torch.optim.state import State
from sisqo_torch.options import Options, is_number
from sisqo_torch.ranks import Ranks
from sisqo_torch.report import ConstraintWarning, Report, Restoration
from sisqo_torch.step.iteration import iterate
from sisqo_torch.step.jacobian_cache import JacobianCache, JacobianChoice, Strategy
from sisqo_torch.step.records import Memory, Request, Result
from sisqo_torch.step.restoration import restoration_step
from sisqo_torch.step.subproblem import Metric


class Point(NamedTuple):
    """Where a step starts."""

    linearization: Linearization
    groups: Groups
    gradient: Tensor
    force: Tensor  # Jᵀy
    closure: Closure


class ConstrainedOptimizer(Optimizer):
    """Subclasses say what g and H are."""

    _method: str

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: dict[str, Any],
        strategy: Strategy,
        distributed: Distribution,
        process_group: "dist.ProcessGroup | None",
    ) -> None:
        _check_choices(strategy, distributed)
        check_group(defaults)
        self._constraints = ConstraintSet(constraints)
        self._strategy, self._distributed, self._process_group = strategy, distributed, process_group
        self._state = State()
        self._forget_derived()
        super().__init__(params, defaults)
        self._groups()

    def _forget_derived(self) -> None:
        self._flat: FlatParameters | None = None
        self._checked = False

    def _request(self, point: Point, state: State) -> tuple[Request, State]:
        raise NotImplementedError

    def _absorb(self, point: Point, request: Request, result: Result, state: State) -> State:
        """Update the subclass's part of the state from a finished iteration."""
        raise NotImplementedError

    def _restoration_metric(self, groups: Groups, state: State) -> Metric:
        raise NotImplementedError

    def _closure(self, closure: Callable[[], Any] | None, device: torch.device) -> Closure:
        return Closure(closure, device, replayable=False)

    @property
    def options(self) -> Options:
        return self._strategy.options

    @property
    def report(self) -> Report | None:
        """The record of the last step, or `None` before the first."""
        return self._state.report

    @property
    def multipliers(self) -> Any:
        """The estimate of y in ∇f + Jᵀy = 0, in the structure and scale of the constraints."""
        state = self._state
        if state.memory is None:
            here = self._linearize_alone()
            return rebuild(here.nesting, here.leaves, torch.zeros_like(here.c))
        return rebuild(state.nesting, state.leaves, state.memory.y.clone())

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`. If it raises, parameters and state are as they were.

        Args:
            closure: clears the gradients, computes the loss, calls `backward()` and returns the loss.
        """
        objective = self._closure(
            closure, self.param_groups[0]["params"][0].device if self.param_groups[0]["params"] else torch.device("cpu")
        )
        loss = objective.run()
        groups = self._groups()
        flat = groups.flat
        ranks = connect(self._distributed, self._process_group, flat.device)
        with exact_arithmetic(flat.device):
            gradient = groups.finite_gradient(ranks)
            linearization = self._linearize(flat, ranks)
            violation, violations = linearization.violations()
            check_agreement(linearization, gradient)
            state = self._fitted(self._state, linearization, groups)
            assert state.memory is not None
            point = Point(linearization, groups, gradient, linearization.transpose(state.memory.y), objective)
            request, state = self._request(point, state)
            result = iterate(linearization, request, state.memory, self._strategy, state.steps)
            state = self._absorb(point, request, result, state._replace(memory=result.memory))
            report = Report(
                step=state.steps + 1,
                violation=violation,
                violations=violations,
                beta=request.beta,
                merit_parameter=result.memory.tau,
                ratio_parameter=result.memory.xi,
                jacobian_products=linearization.products,
                gentle_start=state.gentle_start.active,
                **result.report,
            )
            alerts, warning = watch(state.alerts, report, result.stuck, self.options)
            if warning:
                warnings.warn(warning, ConstraintWarning, stacklevel=4)
            x = None if result.step is None else ranks.share(linearization.x + result.step)
            self._commit(flat, linearization.x, x, state._replace(steps=report.step, report=report, alerts=alerts))
        return loss

    @torch.compiler.disable
    def restore_feasibility(self, tol: float = 1e-6, max_steps: int = 100) -> Restoration:
        """Take normal steps only, until the largest |c| is at most `tol`. Warns if it falls short.

        The parameters end at the most feasible point found. The multipliers and the momentum stay as they are.
        """
        if not (is_number(tol) and tol >= 0):
            raise ValueError(f"Invalid tol: {tol!r} (expected a finite number of at least 0)")
        if type(max_steps) is not int or max_steps < 0:
            raise ValueError(f"Invalid max_steps: {max_steps!r} (expected an integer of at least 0)")
        groups = self._groups()
        flat, start = groups.flat, groups.flat.values()
        ranks = connect(self._distributed, self._process_group, flat.device)
        with exact_arithmetic(flat.device):
            here = self._linearize(flat, ranks)
            initial = least = here.violations()[0]
            check_agreement(here, None)
            state = self._fitted(self._state, here, groups)
            metric, best, steps = self._restoration_metric(groups, state), start, 0
            memory: Memory | None = Memory(torch.zeros_like(here.c), 0.0, 0.0)
            with flat.visiting(start, start):
                while least > tol and steps < max_steps and memory is not None:
                    step, memory = restoration_step(here, metric, memory, self._strategy, steps)
                    steps += 1
                    if step is not None:
                        flat.write(ranks.share(here.x + step))
                        here = here.again()
                        violation = here.violations()[0]
                        best, least = (here.x, violation) if violation < least else (best, least)
            if least > tol:
                warnings.warn(
                    f"restore_feasibility could not reach tol={tol:g}: the violation is {least:.2e} after {steps} "
                    f"steps. The constraints may be infeasible, or tol may be below the rounding of {flat.dtype}. "
                    "Raise tol or max_steps, or use float64.",
                    ConstraintWarning,
                    stacklevel=3,
                )
            self._commit(flat, start, best, self._state)
        return Restoration(converged=least <= tol, violation=least, initial_violation=initial, steps=steps)

    def _commit(self, flat: FlatParameters, old: Tensor, new: Tensor | None, state: State) -> None:
        before = self._state
        try:
            if new is not None:
                flat.write(new)
            self._state = state
        except BaseException:
            flat.write(old)
            self._state = before
            raise

    def _groups(self) -> Groups:
        groups = Groups(self.param_groups, self._flat)
        self._flat = groups.flat
        return groups

    def _linearize(self, flat: FlatParameters, ranks: Ranks) -> Linearization:
        linearization = Linearization(self._constraints, flat, ranks, self._state.steps)
        if self.options.check_derivatives and not self._checked:
            with ranks.together():
                for block in linearization.blocks:
                    check_derivatives(block, linearization.x)
            self._checked = True
        return linearization

    def _linearize_alone(self) -> Linearization:
        """Evaluate without communicating, for calls that only one rank may make."""
        flat = self._groups().flat
        with exact_arithmetic(flat.device):
            return Linearization(self._constraints, flat, Ranks(), self._state.steps)

    def _fitted(self, state: State, linearization: Linearization, groups: Groups) -> State:
        """Adapt the state to the parameters and constraints as they are now."""
        memory, flat, ranks = state.memory, groups.flat, linearization.ranks
        if memory is None:
            memory = Memory(
                torch.zeros_like(linearization.c), self.options.merit_parameter, self.options.ratio_parameter
            )
            return State(0, groups.trainable, linearization.leaves, linearization.nesting, memory=memory)
        if (memory.y.device, memory.y.dtype) != (flat.device, flat.dtype):
            state = checkpoint.moved(state, flat.device, flat.dtype)
            return self._fitted(state, linearization, groups)
        resized = linearization.leaves != state.leaves
        if ranks.size > 1:
            resized = bool(ranks.read(maxima=[memory.y.new_full((), resized)])[0])
        if resized:
            memory = memory._replace(y=torch.zeros_like(linearization.c), kkt_norm=math.inf, cache=JacobianCache())
            state = state._replace(leaves=linearization.leaves, nesting=linearization.nesting, resized=True)
        if groups.trainable != state.trainable:
            memory = memory._replace(kkt_norm=math.inf, cache=JacobianCache())
            moments = state.moments and groups.carry_over(state.moments, state.trainable, state.steps)
            state = state._replace(trainable=groups.trainable, moments=moments, pairs=None)
        return state._replace(memory=memory)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            check_group(param_group)
            if self.param_groups:
                param_group.setdefault("beta", self.param_groups[0]["beta"])
        super().add_param_group(param_group)

    def _problem(self) -> dict[str, Any]:
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        ranks = connect(self._distributed, self._process_group, parameters[0].device)
        names = [function.name for function in self._constraints.functions]
        return checkpoint.describe(
            self._method, parameters, names, (ranks.rank, ranks.size) if ranks.sharded else (0, 1)
        )

    def state_dict(self) -> dict[str, Any]:
        """Return torch's usual entries, and the method's own state under `"sisqo"`."""
        return super().state_dict() | {checkpoint.KEY: checkpoint.encode(self._state, self._problem())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict, from any device. If it is for another problem, raise and change nothing."""
        state = checkpoint.decode(state_dict, self._problem())
        if state.memory is not None and not state.resized:
            self._check_constraint_shapes(state)
        flat = self._groups().flat
        state = checkpoint.moved(state, flat.device, flat.dtype)
        super().load_state_dict({key: value for key, value in state_dict.items() if key != checkpoint.KEY})
        self._state = state

    def _check_constraint_shapes(self, state: State) -> None:
        try:
            leaves = self._linearize_alone().leaves
        except Exception:  # the constraints may need data that arrives with the first batch; step() reports errors
            return
        saved, here = ({leaf.name or "constraint": leaf.shape for leaf in group} for group in (state.leaves, leaves))
        if saved != here:
            raise checkpoint.mismatch("constraint shapes", saved, here)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_constraints", "_strategy", "_distributed", "_process_group", "_state")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_constraints" in state:  # torch also calls this from load_state_dict
            self._forget_derived()


def _check_choices(strategy: Strategy, distributed: Distribution) -> None:
    jacobian, preconditioner = strategy.jacobian, strategy.preconditioner
    if not isinstance(strategy.options, Options):
        raise TypeError(f"Invalid options: {strategy.options!r} (expected an Options)")
    if jacobian not in get_args(JacobianChoice):
        raise ValueError(f"Invalid jacobian: {jacobian!r} (expected 'auto', 'dense' or 'matrix_free')")
    if not (
        preconditioner is None
        or callable(preconditioner)
        or (isinstance(preconditioner, str) and preconditioner == "auto")
    ):
        raise ValueError(f"Invalid preconditioner: {preconditioner!r} (expected 'auto', None or a callable)")
    if distributed not in get_args(Distribution):
        raise ValueError(f"Invalid distributed: {distributed!r} (expected 'replicated', 'sharded' or 'off')")
    if distributed == "sharded" and jacobian == "dense":
        raise ValueError("Invalid jacobian: 'dense' needs all the rows on each rank, but they are sharded")

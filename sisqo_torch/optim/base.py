"""The step pipeline and torch's optimizer protocol, shared by both optimizers."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, get_args

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sisqo_torch.constraints.arithmetic import ExactArithmetic
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.linearization import ConstraintSet, Linearization
from sisqo_torch.constraints.structure import rebuild
from sisqo_torch.flat import FlatParameters
from sisqo_torch.optim import checkpoint
from sisqo_torch.optim.alerts import watch
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.fitting import fitted
from sisqo_torch.optim.groups import Groups, check_group
from sisqo_torch.optim.replicas import Distribution, check_agreement, connect, guarded
from sisqo_torch.optim.state import State
from sisqo_torch.options import Options, is_number
from sisqo_torch.ranks import ALONE, Ranks
from sisqo_torch.report import ConstraintWarning, Report, Restoration
from sisqo_torch.step.iteration import iterate
from sisqo_torch.step.jacobian_cache import JacobianChoice, Strategy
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
    _flat: FlatParameters | None = None  # kept for as long as it describes the parameters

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
        super().__init__(params, defaults)
        self._groups()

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
            here = self._linearize_alone(state.steps)
            return rebuild(here.nesting, here.leaves, torch.zeros_like(here.c))
        return rebuild(state.nesting, state.leaves, state.memory.y.clone())

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`. If it raises, parameters and state are as they were.

        Args:
            closure: clears the gradients, computes the loss, calls `backward()` and returns the loss.
        """
        objective = self._closure(closure, self._device())
        loss = objective.run()
        groups, ranks = self._groups(), self._ranks()
        with self._atomically(groups.flat) as x, objective.arithmetic:
            gradient = groups.finite_gradient(ranks)
            linearization = self._linearize(groups.flat, ranks, x)
            violation, violations = linearization.violations()
            check_agreement(linearization, gradient)
            state, memory = fitted(self._state, linearization, groups, self.options)
            point = Point(linearization, groups, gradient, linearization.transpose(memory.y), objective)
            request, state = self._request(point, state)
            result = self._iterate(linearization, request, state)
            state = self._absorb(point, request, result, state._replace(memory=result.memory))
            report = _report(state, request, result, violation, violations, linearization.products)
            alerts, warning = watch(state.alerts, report, result.stuck, self.options)
            if warning:
                warnings.warn(warning, ConstraintWarning, stacklevel=4)
            if result.step is not None:
                groups.flat.write(ranks.share(x + result.step))
            self._state = state._replace(steps=report.step, report=report, alerts=alerts)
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
        groups, ranks = self._groups(), self._ranks()
        flat = groups.flat
        with self._atomically(flat) as x, ExactArithmetic(flat.device):
            here = self._linearize(flat, ranks, x)
            initial = least = here.violations()[0]
            check_agreement(here, None)
            metric = self._restoration_metric(groups, fitted(self._state, here, groups, self.options)[0])
            best, steps = x, 0
            memory: Memory | None = Memory(torch.zeros_like(here.c), 0.0, 0.0)
            while least > tol and steps < max_steps and memory is not None:
                step, memory = restoration_step(here, metric, memory, self._strategy_on(ranks), steps)
                steps += 1
                if step is not None:
                    flat.write(ranks.share(here.x + step))
                    here = here.again()
                    violation = here.violations()[0]
                    best, least = (here.x, violation) if violation < least else (best, least)
            if best is not here.x:
                flat.write(best)
            if least > tol:
                warnings.warn(
                    f"restore_feasibility could not reach tol={tol:g}: the violation is {least:.2e} after {steps} "
                    f"steps. The constraints may be infeasible, or tol may be below the rounding of {flat.dtype}. "
                    "Raise tol or max_steps, or use float64.",
                    ConstraintWarning,
                    stacklevel=3,
                )
        return Restoration(converged=least <= tol, violation=least, initial_violation=initial, steps=steps)

    @contextmanager
    def _atomically(self, flat: FlatParameters) -> Iterator[Tensor]:
        """Yield the parameters' values. If the body raises, put them and the state back."""
        x, state = flat.values(), self._state
        try:
            yield x
        except BaseException:
            flat.place(x)
            self._state = state
            raise

    def _groups(self) -> Groups:
        groups = Groups(self.param_groups, self._flat)
        self._flat = groups.flat
        return groups

    def _device(self) -> torch.device:
        """Where the trainable parameters are now, which `module.to()` may have changed."""
        return (self._flat or self._groups().flat).tensors[0].device

    def _ranks(self) -> Ranks:
        return connect(self._distributed, self._process_group, self._device())

    def _linearize(self, flat: FlatParameters, ranks: Ranks, x: Tensor) -> Linearization:
        check = self.options.check_derivatives
        return Linearization(self._constraints, flat, ranks, self._state.steps, x=x, check=check)

    def _iterate(self, linearization: Linearization, request: Request, state: State) -> Result:
        ranks, metric = linearization.ranks, request.metric
        if ranks.size > 1 and metric.hessian is not None:
            request = request._replace(metric=metric._replace(hessian=guarded(metric.hessian, ranks)))
        assert state.memory is not None
        return iterate(linearization, request, state.memory, self._strategy_on(ranks), state.steps)

    def _strategy_on(self, ranks: Ranks) -> Strategy:
        strategy = self._strategy
        if ranks.size > 1 and callable(strategy.preconditioner):
            return strategy._replace(preconditioner=guarded(strategy.preconditioner, ranks))
        return strategy

    def _linearize_alone(self, draw: int) -> Linearization:
        """Evaluate without communicating, for calls that only one rank may make."""
        flat = self._groups().flat
        with ExactArithmetic(flat.device):
            return Linearization(self._constraints, flat, ALONE, draw)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            check_group(param_group)
            if self.param_groups:
                param_group.setdefault("beta", self.param_groups[0]["beta"])
        super().add_param_group(param_group)

    def _problem(self) -> dict[str, Any]:
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        names, ranks = [function.name for function in self._constraints.functions], self._ranks()
        shard = (ranks.rank, ranks.size) if ranks.sharded else (0, 1)
        return checkpoint.describe(self._method, parameters, names, shard)

    def state_dict(self) -> dict[str, Any]:
        """Return torch's usual entries, and the method's own state under `"sisqo"`."""
        differenced = [function.name for function in self._constraints.functions if function.uses_differences]
        return super().state_dict() | {checkpoint.KEY: checkpoint.encode(self._state, self._problem(), differenced)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict, from any device. If it is for another problem, raise and change nothing."""
        state, differenced = checkpoint.decode(state_dict, self._problem())
        if state.memory is not None and not state.resized:
            self._check_constraint_shapes(state)
        flat = self._groups().flat
        state = checkpoint.moved(state, flat.device, flat.dtype)
        super().load_state_dict({key: value for key, value in state_dict.items() if key != checkpoint.KEY})
        self._state = state
        for function in self._constraints.functions:
            function.uses_differences |= function.name in differenced

    def _check_constraint_shapes(self, state: State) -> None:
        try:
            leaves = self._linearize_alone(state.steps - 1).leaves
        except Exception:  # the constraints may need data that arrives with the first batch; step() reports errors
            return
        saved, here = ({leaf.name or "constraint": leaf.shape for leaf in group} for group in (state.leaves, leaves))
        if saved != here:
            raise checkpoint.mismatch("constraint shapes", saved, here)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_constraints", "_strategy", "_distributed", "_process_group", "_state")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConstrainedOptimizer":
        memo[id(self._process_group)] = self._process_group  # a connection can be shared, but not copied
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


def _report(
    state: State, request: Request, result: Result, violation: float, violations: dict[str, float], products: int
) -> Report:
    return Report(
        step=state.steps + 1,
        violation=violation,
        violations=violations,
        beta=request.beta,
        merit_parameter=result.memory.tau,
        ratio_parameter=result.memory.xi,
        jacobian_products=products,
        gentle_start=state.gentle_start.active,
        **result.report,
    )


def _check_choices(strategy: Strategy, distributed: Distribution) -> None:
    jacobian, preconditioner = strategy.jacobian, strategy.preconditioner
    if not isinstance(strategy.options, Options):
        raise TypeError(f"Invalid options: {strategy.options!r} (expected an Options)")
    if jacobian not in get_args(JacobianChoice):
        raise ValueError(f"Invalid jacobian: {jacobian!r} (expected 'auto', 'dense' or 'matrix_free')")
    automatic = isinstance(preconditioner, str) and preconditioner == "auto"
    if not (automatic or preconditioner is None or callable(preconditioner)):
        raise ValueError(f"Invalid preconditioner: {preconditioner!r} (expected 'auto', None or a callable)")
    if distributed not in get_args(Distribution):
        raise ValueError(f"Invalid distributed: {distributed!r} (expected 'replicated', 'sharded' or 'off')")
    if distributed == "sharded" and jacobian == "dense":
        raise ValueError("Invalid jacobian: 'dense' needs all the rows on each rank, but they are sharded")

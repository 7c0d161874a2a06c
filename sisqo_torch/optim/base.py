"""torch's optimizer protocol, around the method that a subclass chooses."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, get_args

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.structure import Leaf, rebuild
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.linearization import ConstraintSet, Linearization, linearize_alone
from sisqo_torch.derivatives.sampling import EstimatedBlock, Sampler
from sisqo_torch.flat import FlatParameters
from sisqo_torch.groups import Groups, check_group
from sisqo_torch.jacobian.choice import Choice, JacobianChoice
from sisqo_torch.optim import checkpoint, store
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.method import Method
from sisqo_torch.optim.replicas import Distribution, check_agreement, connect, refuse_partitioning
from sisqo_torch.optim.restoration import restore, shortfall
from sisqo_torch.optim.restoration_of_means import restore_means
from sisqo_torch.options import Options, is_number
from sisqo_torch.ranks import Ranks
from sisqo_torch.report import ConstraintWarning, Report, Restoration
from sisqo_torch.safeguards.tracking import Tracking, described
from sisqo_torch.state import State


class ConstrainedOptimizer(Optimizer):
    """Lightning and Fabric subclass an optimizer to wrap it, so no attribute here may share a name with theirs."""

    _name: ClassVar[str]  # in checkpoints
    _moments: ClassVar[tuple[str, ...]] = ()  # what each parameter keeps in its own shape
    _flat: FlatParameters | None = None  # kept for as long as it describes the parameters

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: dict[str, Any],
        choice: Choice,
        options: Options,
        distributed: Distribution,
        process_group: "dist.ProcessGroup | None",
    ) -> None:
        _check_choices(choice, options, distributed)
        check_group(defaults)
        self._constraints, self._choice, self._options = ConstraintSet(constraints), choice, options
        self._distributed, self._process_group = distributed, process_group
        if self._constraints.functions:
            refuse_partitioning()
        super().__init__(params, defaults)
        with self._within_bounds():
            self._groups()
        self._publish()  # torch's checkpoint tools take a step on an optimizer whose state is empty

    def _method(self, state: State, groups: Groups) -> Method:
        raise NotImplementedError

    def _closure(self, closure: Callable[[], Any] | None) -> Closure:
        return Closure(closure, self._device(), replayable=False)

    @property
    def options(self) -> Options:
        return self._options

    @property
    def report(self) -> Report | None:
        """The record of the last step, or `None` before the first."""
        fields = self._record().get("report")
        return None if fields is None else Report(**fields)

    @property
    def multipliers(self) -> Any:
        """The estimate of y in ∇f + Jᵀy = 0, in the structure and scale of the constraints.

        It is positive at an upper limit, negative at a lower one and zero between.
        """
        record, declared, bounds = self._record(), self._constraints.declared, self._constraints.bounds
        if record.get("multipliers") is None:
            here = self._linearize_alone(record.get("steps", 0))
            nested = rebuild(here.nesting, here.leaves, torch.zeros_like(here.c))
        else:
            leaves = tuple(Leaf(*leaf) for leaf in record["constraint_layout"])
            y = record.get("reported_multipliers")
            y = (record["multipliers"] if y is None else y).clone()
            nested = rebuild(record["constraint_nesting"], leaves, y)
        if not bounds.named:
            return nested
        of_bounds = bounds.multipliers(self._groups().flat, record.get("bound_multipliers"))
        return declared.nest(declared.by_name(nested) | of_bounds)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`. If it raises, parameters and state are as they were.

        Args:
            closure: clears the gradients, computes the loss, calls `backward()` and returns the loss.
        """
        objective, ranks = self._closure(closure), self._ranks()
        with self._within_bounds():
            with ranks.reporting() if closure is not None else nullcontext():
                loss = objective.run()
            groups = self._groups()
            with objective.arithmetic, self._atomically(groups.flat) as x:
                self._advance(groups, ranks, x, objective, self._method)
        return loss

    def _advance(
        self, groups: Groups, ranks: Ranks, x: Tensor, objective: Closure, build: Callable[[State, Groups], Method]
    ) -> None:
        state = store.opened(self.state, groups, self._moments)
        method = build(state, groups)
        gradient = method.gradient(ranks)
        if (step := method.coast(x, gradient, ranks)) is not None:
            groups.flat.write(ranks.share(step.add_(x)))
        else:
            estimates = list(map(Tracking(state).estimate, self._samplers(state, ranks, x)))
            here, violations = self._linearize(state, ranks, x, gradient, estimates)
            violations |= described(here)
            with here.explaining():
                step, warning = method.step(here, gradient, objective, violations)
            if warning:
                warnings.warn(warning, ConstraintWarning, stacklevel=5)
            if step is not None:
                groups.flat.write(ranks.share(here.end_of(step)))
        own = dict(zip(groups.flat.tensors, state.entries, strict=True))
        store.commit(self.state, own, state.shared, store.record_key(ranks))

    @torch.compiler.disable
    def restore_feasibility(self, tol: float = 1e-6, max_steps: int = 100) -> Restoration:
        """Take normal steps only, until the largest violation is at most `tol`. Warns if it falls short.

        The parameters end at the most feasible point found. The multipliers and the momentum stay as they are.
        Expectations are averaged over up to 512 batches at a time, and count with two standard errors added.
        """
        if not (is_number(tol) and tol >= 0):
            raise ValueError(f"Invalid tol: {tol!r} (expected a finite number of at least 0)")
        if type(max_steps) is not int or max_steps < 0:
            raise ValueError(f"Invalid max_steps: {max_steps!r} (expected an integer of at least 0)")
        groups = self._groups()
        flat = groups.flat
        with ExactArithmetic(flat.device), self._within_bounds(), self._atomically(flat) as x:
            state = store.opened(self.state, groups, self._moments)
            method, ranks = self._method(state, groups), self._ranks()

            def linearize(x: Tensor, estimates: Sequence[EstimatedBlock]) -> Linearization:
                return self._linearize(state, ranks, x, None, estimates)[0]

            if samplers := self._samplers(state, ranks, x):
                result = restore_means(method, samplers, linearize, tol, max_steps)
            else:
                result = restore(method, linearize(x, ()), tol, max_steps)
            if not result.converged:
                warnings.warn(shortfall(result, tol, flat.dtype), ConstraintWarning, stacklevel=3)
        return result

    @contextmanager
    def _atomically(self, flat: FlatParameters) -> Iterator[Tensor]:
        """Yield the parameters' values. If the body raises, put them and the state back."""
        x, entries = flat.values(), self.state.copy()
        try:
            yield x
        except BaseException:
            flat.place(x)
            self.state.clear()
            self.state.update(entries)
            raise

    @contextmanager
    def _within_bounds(self) -> Iterator[None]:
        """Move the parameters onto any bounds that they are outside of, and back if the body raises."""
        if not self._constraints.bounds.named:
            yield
            return
        with self._atomically(flat := self._groups().flat) as x:
            flat.place(flat.inside(x))
            yield

    def _groups(self) -> Groups:
        groups = Groups(self.param_groups, self._flat)
        self._constraints.bounds.confine(groups.flat, groups.parameters)
        self._flat = groups.flat
        return groups

    def _device(self) -> torch.device:
        """Where the trainable parameters are now, which `module.to()` may have changed."""
        return (self._flat or self._groups().flat).tensors[0].device

    def _ranks(self) -> Ranks:
        return connect(self._distributed, self._process_group, self._device())

    def _record(self) -> dict[str, Any]:
        return store.find_record(self.state) or {}

    def _samplers(self, state: State, ranks: Ranks, x: Tensor) -> list[Sampler]:
        return Tracking(state).samplers(self._constraints.expected, x, ranks, self.options.check_derivatives)

    def _linearize(
        self, state: State, ranks: Ranks, x: Tensor, gradient: Tensor | None, estimates: Sequence[EstimatedBlock]
    ) -> tuple[Linearization, dict[str, Any]]:
        seed, check = state.shared.get("steps", 0), self.options.check_derivatives
        here = Linearization(self._constraints, state.flat, ranks, seed, x=x, check=check, estimates=estimates)
        violations = here.violations()
        check_agreement(here, gradient)
        store.fit_to_rows(state, here)
        return here, violations

    def _linearize_alone(self, seed: int) -> Linearization:
        """Evaluate without communicating, for calls that only one rank may make."""
        flat = self._groups().flat
        with ExactArithmetic(flat.device):
            return linearize_alone(self._constraints, flat, seed, batches=2)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            check_group(param_group)
            if self.param_groups:
                param_group.setdefault("beta", self.param_groups[0]["beta"])
        super().add_param_group(param_group)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _problem(self) -> dict[str, Any]:
        return checkpoint.describe(self._name, self._parameters(), self._constraints.declared.names, self._ranks())

    def _publish(self) -> None:
        """Complete the state with what only a checkpoint needs."""
        parameters, functions = self._parameters(), self._constraints.functions
        holders = [parameter for parameter in parameters if parameter.requires_grad] or parameters[:1]
        own = {parameter: store.own_entry(self.state, parameter, self._moments) for parameter in holders}
        differenced = [function.name for function in functions if function.uses_differences]
        record = self._record() | checkpoint.header(self._problem(), differenced)
        store.commit(self.state, own, record, store.record_key(self._ranks()))

    def state_dict(self) -> dict[str, Any]:
        self._publish()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict, from any device. If it is for another problem, raise and change nothing."""
        loaded: list[Any] = []

        def take_out(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            """torch would cast the state to each parameter's dtype, so it gets the groups alone."""
            loaded[:] = entries, record = checkpoint.decode(saved, self._problem(), self._parameters())
            self._check_constraint_shapes(record)
            flat = self._groups().flat
            loaded[:] = store.placed(entries, flat), store.moved(record, flat.device, flat.dtype)
            return {"state": {}, "param_groups": saved["param_groups"]}

        def put_in(_: Optimizer) -> None:
            entries, record = loaded
            store.commit(self.state, entries, record, store.record_key(self._ranks()))
            for function in self._constraints.functions:
                function.uses_differences |= function.name in record["finite_differences"]

        # Between them the user's hooks see the state dict as it was saved, and then the loaded state.
        with self.register_load_state_dict_pre_hook(take_out), self.register_load_state_dict_post_hook(put_in, True):
            super().load_state_dict(state_dict)

    def _check_constraint_shapes(self, record: dict[str, Any]) -> None:
        if "constraint_layout" not in record or record.get("constraints_resized"):
            return
        if self._constraints.expected:  # a look at their shapes would use up a batch
            return
        try:
            leaves = self._linearize_alone(record["steps"] - 1).leaves
        except Exception:  # the constraints may need data that arrives with the first batch; step() reports errors
            return
        saved, here = (
            {name or "constraint": tuple(shape) for name, shape, _ in group}
            for group in (record["constraint_layout"], leaves)
        )
        if saved != here:
            raise checkpoint.mismatch("constraint shapes", saved, here)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_constraints", "_choice", "_options", "_distributed", "_process_group")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConstrainedOptimizer":
        memo[id(self._process_group)] = self._process_group  # a connection can be shared, but not copied
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


def _check_choices(choice: Choice, options: Options, distributed: Distribution) -> None:
    jacobian, preconditioner = choice
    if not isinstance(options, Options):
        raise TypeError(f"Invalid options: {options!r} (expected an Options)")
    if jacobian not in get_args(JacobianChoice):
        raise ValueError(f"Invalid jacobian: {jacobian!r} (expected 'auto', 'dense' or 'matrix_free')")
    automatic = isinstance(preconditioner, str) and preconditioner == "auto"
    if not (automatic or preconditioner is None or callable(preconditioner)):
        raise ValueError(f"Invalid preconditioner: {preconditioner!r} (expected 'auto', None or a callable)")
    if distributed not in get_args(Distribution):
        raise ValueError(f"Invalid distributed: {distributed!r} (expected 'replicated', 'sharded' or 'off')")
    if distributed == "sharded" and jacobian == "dense":
        raise ValueError("Invalid jacobian: 'dense' needs all the rows on each rank, but they are sharded")

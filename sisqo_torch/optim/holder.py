"""What an optimizer holds: its parameters, constraints and state, and how torch saves, loads and copies them."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, get_args

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sisqo_torch.checkpoint import formats, store
from sisqo_torch.checkpoint.states import State
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.structure import Leaf
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.linearization import Linearization, linearize_outside_a_step
from sisqo_torch.flat import FlatParameters
from sisqo_torch.groups import Groups, check_group, refuse_foreign_options
from sisqo_torch.jacobian.route import JacobianChoice, Needs
from sisqo_torch.optim.interrupts import GuardedCleanup
from sisqo_torch.optim.replicas import refuse_partitioning
from sisqo_torch.options import Options
from sisqo_torch.ranks import ALONE, Distribution, Ranks, connect


class ProblemHolder(Optimizer):
    """Lightning and Fabric subclass an optimizer to wrap it, so no attribute here may share a name with theirs."""

    _name: ClassVar[str]  # in checkpoints
    _moments: ClassVar[tuple[str, ...]] = ()  # what each parameter keeps in its own shape
    _state_type: ClassVar[type[State]]
    # Those of all the trainable parameters, and of the reached ones. Each is kept for as long as it describes them.
    _flat: FlatParameters | None = None
    _reached_flat: FlatParameters | None = None

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: dict[str, Any],
        needs: Needs,
        distributed: Distribution,
        process_group: "dist.ProcessGroup | None",
    ) -> None:
        _check_choices(needs, distributed)
        check_group(defaults)
        self._constraints, self._needs = ConstraintSet(constraints), needs
        self._distributed, self._process_group = distributed, process_group
        if self._constraints.functions:
            refuse_partitioning()
        super().__init__(params, defaults)
        with self._within_bounds(GuardedCleanup()):
            self._groups()
        self._publish()  # torch's checkpoint tools take a step on an optimizer whose state is empty

    @contextmanager
    def _atomically(self, flat: FlatParameters, interrupts: GuardedCleanup) -> Iterator[Tensor]:
        """Yield the parameters' values. If the body raises, put them, the state and torch's CPU generator back."""
        x, entries, stream = flat.values(), self.state.copy(), torch.get_rng_state()
        try:
            yield x
            interrupts.deliver()
        except BaseException:
            flat.place(x)
            self.state.clear()
            self.state.update(entries)
            torch.set_rng_state(stream)
            raise

    @contextmanager
    def _within_bounds(self, interrupts: GuardedCleanup) -> Iterator[None]:
        """Move the parameters onto any bounds that they are outside of, and back if the body raises."""
        if not self._constraints.bounds.named:
            yield
            return
        self._constraints.bounds.notice_changes()
        groups = self._groups()
        with self._atomically(flat := self._reached(groups, self._saved_state()).flat, interrupts) as x:
            flat.place(flat.inside(x))
            yield

    def _groups(self) -> Groups:
        groups = Groups(self.param_groups, self._flat)
        self._constraints.bounds.confine(groups.flat, groups.parameters)
        if self._flat is not groups.flat and self._saved_state().layout.trainable not in (None, groups.trainable):
            self._forget_structure()
        self._flat = groups.flat
        return groups

    def _reached(self, groups: Groups, state: State) -> Groups:
        """The same groups, with a flat vector of only the parameters that the constraints are known to reach."""
        if state.layout.reached in (None, groups.trainable) or state.layout.trainable != groups.trainable:
            return groups
        groups = groups.restricted(state.layout.reached or (), self._reached_flat)
        self._constraints.bounds.confine(groups.flat, groups.parameters)
        self._reached_flat = groups.flat
        return groups

    def _forget_structure(self) -> None:
        for function in self._functions():
            function.forget_structure()

    def _device(self) -> torch.device:
        """Where the trainable parameters are now, which `module.to()` may have changed."""
        return (self._flat or self._groups().flat).tensors[0].device

    def _ranks(self) -> Ranks:
        return connect(self._distributed, self._process_group, self._device())

    def _functions(self) -> list[ConstraintFunction]:
        """All the user's functions that are differentiated."""
        return self._constraints.functions

    def _record(self) -> dict[str, Any]:
        return store.find_record(self.state) or {}

    def _saved_state(self) -> State:
        """A copy."""
        return self._state_type.from_record(self._record())

    def _linearize_alone(self, seed: int) -> Linearization:
        """Evaluate without communicating, for calls that only one rank may make."""
        flat = self._groups().flat
        with ExactArithmetic(flat.device, flat.tensors):
            return linearize_outside_a_step(self._constraints, flat, ALONE, seed, batches=2)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            check_group(param_group)
            refuse_foreign_options(param_group, self.defaults)
            if self.param_groups:
                param_group.setdefault("beta", self.param_groups[0]["beta"])
        super().add_param_group(param_group)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _problem(self) -> dict[str, Any]:
        return formats.describe(self._name, self._parameters(), self._constraints.declared.names, self._ranks())

    def _publish(self) -> None:
        """Complete the state with what only a checkpoint needs."""
        parameters, functions = self._parameters(), self._functions()
        holders = [parameter for parameter in parameters if parameter.requires_grad] or parameters[:1]
        own = {parameter: store.own_entry(self.state, parameter, self._moments) for parameter in holders}
        differenced = [function.name for function in functions if function.uses_differences]
        unfactored = [function.name for function in functions if not function.by_points]
        record = self._record() | formats.header(self._problem(), differenced, unfactored)
        store.commit(self.state, own, record, store.record_key(self._ranks()))

    def state_dict(self) -> dict[str, Any]:
        self._publish()
        members = self._saved_state().layout.reached
        with self.register_state_dict_post_hook(lambda _, saved: formats.encode(saved, members), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict, from any device. If it is for another problem, raise and change nothing."""
        loaded: list[Any] = []

        def take_out(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            """torch would cast the state to each parameter's dtype, so it gets the groups alone."""
            entries, record = formats.decode(saved, self._problem(), self._parameters(), self._moments)
            self._check_constraint_shapes(state := self._state_type.from_record(record))
            flat = self._groups().flat
            loaded[:] = store.placed(entries, flat), record | store.moved(state, flat).as_record()
            return {"state": {}, "param_groups": saved["param_groups"]}

        def put_in(_: Optimizer) -> None:
            entries, record = loaded
            store.commit(self.state, entries, record, store.record_key(self._ranks()))
            for function in self._functions():
                function.uses_differences |= function.name in record["finite_differences"]
                function.forget_structure()
                function.by_points &= function.name not in record["unfactored"]

        # Between them the user's hooks see the state dict as it was saved, and then the loaded state.
        with self.register_load_state_dict_pre_hook(take_out), self.register_load_state_dict_post_hook(put_in, True):
            super().load_state_dict(state_dict)

    def _check_constraint_shapes(self, state: State) -> None:
        if state.layout.leaves is None or state.layout.was_resized:
            return
        try:
            leaves = self._current_leaves(state.schedule.steps)
        except Exception:  # the constraints may need data that arrives with the first batch; step() reports errors
            return
        saved, present = (
            {name or "constraint": tuple(shape) for name, shape, _ in group} for group in (state.layout.leaves, leaves)
        )
        if saved != present:
            raise formats.mismatch("constraint shapes", saved, present)

    def _current_leaves(self, step: int) -> list[Leaf]:
        """A look at an expectation takes a batch, which `Batches.peek` does not use up."""
        flat = self._groups().flat
        leaves: list[Leaf] = []
        with ExactArithmetic(flat.device):
            for function in self._constraints.functions:
                with (random := RandomState(flat.device, step)):
                    function.batch = function.batches and function.batches.peek(flat.device)
                leaves += Block(function, flat, flat.values(), random).leaves
        return leaves

    def __getstate__(self) -> dict[str, Any]:
        own = ("_constraints", "_needs", "_distributed", "_process_group")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __deepcopy__(self, memo: dict[int, Any]) -> "ProblemHolder":
        memo[id(self._process_group)] = self._process_group  # a connection can be shared, but not copied
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


def _check_choices(needs: Needs, distributed: Distribution) -> None:
    jacobian, preconditioner, options = needs[:3]
    if not isinstance(options, Options):
        raise TypeError(f"Invalid options: {options!r} (expected an Options)")
    if jacobian not in get_args(JacobianChoice):
        raise ValueError(f"Invalid jacobian: {jacobian!r} (expected 'auto', 'dense' or 'matrix_free')")
    automatic = isinstance(preconditioner, str) and preconditioner == "auto"
    if not (automatic or preconditioner is None or callable(preconditioner)):
        raise ValueError(f"Invalid preconditioner: {preconditioner!r} (expected 'auto', None or a callable)")
    if distributed == "sharded" and jacobian == "dense":
        raise ValueError("Invalid jacobian: 'dense' needs all the rows on each rank, but they are sharded")

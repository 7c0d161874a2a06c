"""`step` and the other calls that users make, around the step of one optimizer."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from sisqo_torch.checkpoint import store
from sisqo_torch.checkpoint.states import State
from sisqo_torch.constraints.structure import Leaf, rebuild
from sisqo_torch.curvature.adam import Entries, step_others
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.sampling import EstimatedBlock, Sampler
from sisqo_torch.derivatives.violations import Violations, explaining
from sisqo_torch.diagnostics.report import Report, Restoration, warn
from sisqo_torch.globalization.tracking import Estimates
from sisqo_torch.groups import Groups, refuse_foreign_options
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.holder import ProblemHolder
from sisqo_torch.optim.interrupts import GuardedCleanup
from sisqo_torch.optim.iterate import Iterate, Stepped
from sisqo_torch.optim.replicas import check_agreement
from sisqo_torch.optim.restoration import check_arguments, restore, shortfall
from sisqo_torch.optim.restoration_of_means import restore_means
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks


class ConstrainedOptimizer(ProblemHolder):
    """What `SISQO`, `SISQOAdam` and `SISQOGaussNewton` share."""

    _is_separable: ClassVar[bool] = False  # a parameter that no constraint reaches takes AdamW's step by itself
    _raised: frozenset[str] = frozenset()

    def _advance(self, state: Any, start: Iterate) -> Stepped:
        """Find one step, and let the parts of `state` learn from it."""
        raise NotImplementedError

    def _restoration_variables(
        self, state: Any, groups: Groups, entries: Entries, linearization: Linearization
    ) -> Variables:
        """Return the variables in which `restore_feasibility` takes the shortest way."""
        raise NotImplementedError

    def _closure(self, closure: Callable[[], Any] | None) -> Closure:
        return Closure(closure, self._device(), self._parameters(), replayable=False)

    @property
    def options(self) -> Options:
        return self._needs.options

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
        state, declared, bounds = self._saved_state(), self._constraints.declared, self._constraints.bounds
        y = next(
            (y for y in (state.tracking.mean_y, state.warm_start.reported, state.warm_start.y) if y is not None), None
        )
        if y is None or state.layout.leaves is None:
            linearization = self._linearize_alone(state.schedule.steps)
            nested = rebuild(linearization.nesting, linearization.leaves, torch.zeros_like(linearization.c))
        else:
            nested = rebuild(state.layout.nesting, tuple(map(Leaf._make, state.layout.leaves)), y.clone())
        if not bounds.named:
            return nested
        of_bounds = bounds.multipliers(self._groups().flat, state.warm_start.of_bounds)
        return declared.nest(declared.by_name(nested) | of_bounds)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`. If it raises, parameters and state are as they were.

        Args:
            closure: clears the gradients, computes the loss, calls `backward()` and returns the loss.
        """
        objective, ranks = self._closure(closure), self._ranks()
        with GuardedCleanup() as interrupts, self._within_bounds(interrupts), ExitStack() as undo:

            def guard(groups: Groups) -> Tensor:
                return undo.enter_context(self._atomically(groups.flat, interrupts))

            with ranks.reporting() if closure is not None else nullcontext():
                loss = self._first_run(objective, ranks, guard)
            with objective.arithmetic:
                state, start = self._linearized_start(ranks, objective, guard, reads_gradients=True)
                with explaining(start.linearization):
                    stepped = self._advance(state, start)
                self._commit(state, start, stepped, interrupts)
        return loss

    def _first_run(self, objective: Closure, ranks: Ranks, guard: Callable[[Groups], Tensor]) -> Any:
        if not objective.is_given or ranks.size > 1 or (state := self._saved_state()).last_start is None:
            return objective.run()
        if state.layout.trainable != (groups := self._groups()).trainable:
            return objective.run()
        x = guard(groups)
        return objective.run_in_domain(groups.flat, x, state.last_start.to(x))

    def _linearized_start(
        self, ranks: Ranks, closure: Closure, guard: Callable[[Groups], Tensor], reads_gradients: bool
    ) -> tuple[Any, Iterate]:
        """Return a working copy of the state, and the step's start. `guard` returns x, and keeps it for a rollback."""
        whole = self._groups()
        for group in self.param_groups:
            refuse_foreign_options(group, self.defaults)
        state, entries = store.opened(self.state, whole, self._state_type, self._moments)
        must_look = self._is_separable and state.layout.reached is None
        while True:
            if must_look:
                self._find_reached(state, whole, ranks)
            groups = self._reached(whole, state)
            x = guard(groups)
            gradient = groups.finite_gradient(ranks) if reads_gradients else torch.zeros_like(x)
            estimates = list(map(state.tracking.estimate, self._samplers(state, groups, ranks, x)))
            linearization = self._linearize(state, groups, ranks, x, estimates)
            if not (must_look := linearization.reaches_outside):
                break
        linearization.trust_factors()
        violations = Violations(linearization)
        check_agreement(linearization, gradient)
        state.fit_to_rows(linearization)
        state.schedule.count(groups)
        return state, Iterate(groups, linearization, gradient, entries, closure, violations, Estimates(linearization))

    def _find_reached(self, state: State, groups: Groups, ranks: Ranks) -> None:
        """Add those that have bounds, or that the rows now depend on. An expectation is taken to depend on all."""
        reached = set(state.layout.reached or ())
        if not self._constraints.expected and len(groups.trainable) > 1:
            linearization = self._linearize(state, groups, ranks, groups.flat.values(), (), check=False)
            bounded = {id(tensor) for bounds in self._constraints.bounds.named.values() for tensor in bounds.params}
            found = zip(groups.trainable, groups.flat.tensors, linearization.reached(), strict=True)
            reached |= {index for index, tensor, is_reached in found if is_reached or id(tensor) in bounded}
        members = tuple(sorted(reached)) or groups.trainable
        if members != (state.layout.reached or groups.trainable):
            state.forget("parameters")
            self._forget_structure()
        state.layout.reached = members

    def _commit(self, state: State, start: Iterate, stepped: Stepped, interrupts: GuardedCleanup) -> None:
        linearization, groups, closure = start.linearization, start.groups, start.closure
        if stepped.warning:
            self._warn_once(*stepped.warning)
        state.report, state.last_start = vars(stepped.report), None
        if closure.is_given and not closure.is_replayable:
            state.last_start = self._groups().flat.values() if groups.others else linearization.x
        if stepped.step is not None:
            groups.flat.write(linearization.ranks.share(groups.flat.inside(linearization.x + stepped.step)))
        if groups.others:
            interrupts.is_final = True
            step_others(start.entries, groups)
        store.commit(self.state, start.entries, state.as_record(), store.record_key(linearization.ranks))
        for block in linearization.estimates:
            block.function.estimated = block.function.batches

    def _warn_once(self, kind: str, message: str) -> None:
        """Where warnings are errors, the step fails, and with it goes the state's note that this one was given."""
        if kind not in self._raised:
            self._raised |= {kind}
            warn(message)
            self._raised -= {kind}

    @torch.compiler.disable
    def restore_feasibility(self, tol: float = 1e-6, max_steps: int = 100) -> Restoration:
        """Take normal steps only, until the largest violation is at most `tol`. Warns if it falls short.

        The parameters end at the most feasible point found. The multipliers and the momentum stay as they are.
        Expectations are averaged over up to 512 batches at a time, and count with two standard errors added.
        """
        check_arguments(tol, max_steps)
        groups, ranks = self._groups(), self._ranks()
        flat = groups.flat
        with (
            GuardedCleanup() as interrupts,
            self._within_bounds(interrupts),
            self._atomically(flat, interrupts) as x,
            ExactArithmetic(flat.device, flat.tensors),
        ):
            groups = self._groups()
            state, entries = store.opened(self.state, groups, self._state_type, self._moments)
            if not groups.lr and len(state.schedule.ratios) == len(groups.ratios):  # a group that was held stays so
                groups.ratios = state.schedule.ratios

            def linearize(x: Tensor, estimates: Sequence[EstimatedBlock]) -> Linearization:
                Violations(linearization := self._linearize(state, groups, ranks, x, estimates))
                check_agreement(linearization, None)
                return linearization

            needs = self._needs._replace(is_rough=self._is_separable)
            restored = partial(restore, partial(self._restoration_variables, state, groups, entries), needs)
            if samplers := self._samplers(state, groups, ranks, x):
                result = restore_means(restored, samplers, linearize, tol, max_steps)
            else:
                result = restored(linearize(x, ()), tol, max_steps)
            if not result.converged:
                warn(shortfall(result, tol, flat.dtype))
        return result

    def _samplers(self, state: State, groups: Groups, ranks: Ranks, x: Tensor) -> list[Sampler]:
        check = self.options.check_derivatives
        return state.tracking.samplers(self._constraints.expected, groups.flat, x, ranks, state.schedule.steps, check)

    def _linearize(
        self,
        state: State,
        groups: Groups,
        ranks: Ranks,
        x: Tensor,
        estimates: Sequence[EstimatedBlock],
        check: bool = True,
    ) -> Linearization:
        if (stream := state.layout.random_stream) is None:  # all ranks must draw alike, whatever their own seeds
            state.layout.random_stream = stream = round(ranks.agree(torch.initial_seed() % (2**31 - 1))[0])
        seed, check = state.schedule.steps, check and self.options.check_derivatives
        return Linearization(
            self._constraints, groups.flat, ranks, seed, x=x, stream=stream, check=check, estimates=estimates
        )

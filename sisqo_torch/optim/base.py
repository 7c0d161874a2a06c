"""`step` and the other calls that users make, around the method that a subclass chooses."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import Leaf, rebuild
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.sampling import EstimatedBlock, Sampler
from sisqo_torch.derivatives.violations import explaining, measure_violations
from sisqo_torch.groups import Groups, refuse_foreign_options
from sisqo_torch.optim import store
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.holder import ProblemHolder
from sisqo_torch.optim.interrupts import GuardedCleanup
from sisqo_torch.optim.method import Method
from sisqo_torch.optim.replicas import check_agreement
from sisqo_torch.optim.restoration import check_arguments, restore, shortfall
from sisqo_torch.optim.restoration_of_means import restore_means
from sisqo_torch.optim.stepping import take_step
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks
from sisqo_torch.report import Report, Restoration, warn
from sisqo_torch.safeguards.tracking import Tracking, described
from sisqo_torch.state import State


class ConstrainedOptimizer(ProblemHolder):
    """What the three optimizers share."""

    _raised: frozenset[str] = frozenset()

    def _method(self, state: State, groups: Groups) -> Method:
        raise NotImplementedError

    def _closure(self, closure: Callable[[], Any] | None) -> Closure:
        return Closure(closure, self._device(), self._parameters(), replayable=False)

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
        with GuardedCleanup() as interrupts, self._within_bounds(interrupts), ExitStack() as undo:
            with ranks.reporting() if closure is not None else nullcontext():
                loss = self._first_run(objective, ranks, interrupts, undo)
            groups = self._groups()
            with self._atomically(groups.flat, interrupts) as x, objective.arithmetic:
                self._advance(groups, ranks, x, objective, self._method)
        return loss

    def _first_run(self, objective: Closure, ranks: Ranks, interrupts: GuardedCleanup, undo: ExitStack) -> Any:
        record = self._record()
        if not objective.is_given or ranks.size > 1 or (last_start := record.get("last_start")) is None:
            return objective.run()
        groups = self._groups()
        if tuple(record["trainable"]) != groups.trainable:
            return objective.run()
        x = undo.enter_context(self._atomically(groups.flat, interrupts))
        return objective.run_in_domain(groups.flat, x, last_start.to(x))

    def _advance(
        self, groups: Groups, ranks: Ranks, x: Tensor, objective: Closure, build: Callable[[State, Groups], Method]
    ) -> None:
        for group in self.param_groups:
            refuse_foreign_options(group, self.defaults)
        state = store.opened(self.state, groups, self._moments)
        method = build(state, groups)
        gradient = method.gradient(ranks)
        estimates: list[EstimatedBlock] = []
        if (step := method.coast(x, gradient, ranks)) is not None:
            groups.flat.write(ranks.share(step.add_(x)))
        else:
            estimates = list(map(Tracking(state).estimate, self._samplers(state, ranks, x)))
            here, violations = self._linearize(state, ranks, x, gradient, estimates)
            violations |= described(here)
            with explaining(here):
                step, warning = take_step(method, here, gradient, objective, violations)
                if step is not None and objective.is_replayable:
                    step = objective.shortened_into_domain(step, here)
            if warning:
                self._warn_once(*warning)
            if step is not None:
                groups.flat.write(ranks.share(here.end_of(step)))
        state.shared["last_start"] = x if objective.is_given and not objective.is_replayable else None
        own = dict(zip(groups.flat.tensors, state.entries, strict=True))
        store.commit(self.state, own, state.shared, store.record_key(ranks))
        for block in estimates:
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
        groups = self._groups()
        flat = groups.flat
        with (
            GuardedCleanup() as interrupts,
            self._within_bounds(interrupts),
            self._atomically(flat, interrupts) as x,
            ExactArithmetic(flat.device, flat.tensors),
        ):
            state = store.opened(self.state, groups, self._moments)
            method, ranks = self._method(state, groups), self._ranks()

            def linearize(x: Tensor, estimates: Sequence[EstimatedBlock]) -> Linearization:
                return self._linearize(state, ranks, x, None, estimates)[0]

            if samplers := self._samplers(state, ranks, x):
                result = restore_means(method, samplers, linearize, tol, max_steps)
            else:
                result = restore(method, linearize(x, ()), tol, max_steps)
            if not result.converged:
                warn(shortfall(result, tol, flat.dtype))
        return result

    def _samplers(self, state: State, ranks: Ranks, x: Tensor) -> list[Sampler]:
        return Tracking(state).samplers(self._constraints.expected, x, ranks, self.options.check_derivatives)

    def _linearize(
        self, state: State, ranks: Ranks, x: Tensor, gradient: Tensor | None, estimates: Sequence[EstimatedBlock]
    ) -> tuple[Linearization, dict[str, Any]]:
        seed, check = state.shared.get("steps", 0), self.options.check_derivatives
        if "random_stream" not in state.shared:  # all ranks must draw alike, whatever their own seeds
            state.shared["random_stream"] = round(ranks.agree(torch.initial_seed() % (2**31 - 1))[0])
        stream = state.shared["random_stream"]
        here = Linearization(
            self._constraints, state.flat, ranks, seed, x=x, stream=stream, check=check, estimates=estimates
        )
        violations = measure_violations(here)
        check_agreement(here, gradient)
        store.fit_to_rows(state, here)
        return here, violations

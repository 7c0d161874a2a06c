"""The constraints of a `Constrained`, sorted by kind, with all that it remembers of them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.checkpoint.formats import FORMAT_VERSION, mismatch
from sisqo_torch.constraints.box import Boxes
from sisqo_torch.constraints.declarations import Bounds, Constraints, Declared, ExpectedConstraint
from sisqo_torch.constraints.limits import Limited, Limits
from sisqo_torch.constraints.means import Means
from sisqo_torch.constraints.observed import ObservedConstraint
from sisqo_torch.constraints.response import Rates
from sisqo_torch.constraints.structure import Leaf, label, rebuild
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.graph import Graph
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.diagnostics.report import Report
from sisqo_torch.diagnostics.watch import Watch
from sisqo_torch.optim.wrapping.expectation import Expectation
from sisqo_torch.optim.wrapping.fixed_rows import FixedRows
from sisqo_torch.optim.wrapping.gradient_bound import GradientBound
from sisqo_torch.optim.wrapping.observer import Observer, Setting
from sisqo_torch.optim.wrapping.projection import Projection, violation
from sisqo_torch.ranks import largest

_STEP_STRIDE = 0x9E3779B1  # keeps the constraints' draws apart from those of the small seeds that users pick
_FAR = 10.0  # times the tolerance
_REPLICAS_AGREE = 1e-3


class WrappedProblem:
    def __init__(self, constraints: Constraints, parameters: Sequence[Tensor], setting: Callable[[], Setting]) -> None:
        self.declared = Declared(constraints)
        self.bounds: dict[str, Bounds] = {}
        self.fixed: list[ConstraintFunction] = []
        self.expected: list[ConstraintFunction] = []
        self.observers: list[Observer] = []
        for name, item in zip(self.declared.names, self.declared.items, strict=True):
            if isinstance(item, Bounds):
                if not {id(tensor) for tensor in item.params} <= {id(tensor) for tensor in parameters}:
                    raise ValueError(f"{label(name)} bounds a tensor that is not among the optimizer's parameters.")
                self.bounds[name] = item
            elif isinstance(item, ObservedConstraint):
                item.observer = observer = Observer(name, item, item.size, setting)
                self.observers.append(observer)
            elif isinstance(item, ExpectedConstraint):
                self.expected.append(function := ConstraintFunction(name, item))
                self.observers.append(Expectation(function, item, setting))
            else:
                self.fixed.append(ConstraintFunction(name, item))
        self.load(None)

    def load(self, record: dict[str, Any] | None) -> None:
        """`None` starts afresh."""
        record = record or {}
        self.steps, self.peak_lr = record.get("steps", 0), record.get("peak_lr", 0.0)  # pauses do not count
        self._calls, self._is_paused = record.get("calls", 0), record.get("is_paused", False)
        self._seed: int | None = record.get("seed")
        self._leaves = tuple(Leaf(*leaf) for leaf in record.get("leaves", ()))
        self._rows = FixedRows(**record["rows"]) if record.get("rows") else None
        self._gradient_bound = GradientBound(**bound) if (bound := record.get("gradient_bound")) else None
        self._violations: Tensor | None = record.get("violations")  # of each leaf, at the start of the last step
        self._active_rows: Tensor | None = record.get("active_rows")
        self._bound_multipliers: dict[str, list[Tensor]] = record.get("bound_multipliers", {})
        self._watch = Watch(**record.get("watch", {}))
        for observer in self.observers:
            observer.shape, state = record.get("means", {}).get(observer.name, ((), None))
            observer.state = state and Means(**state)
        self.clear()

    def saved(self) -> dict[str, Any]:
        record = {
            "format_version": FORMAT_VERSION,
            "optimizer": "Constrained",
            "names": self.declared.names,
            "steps": self.steps,
            "peak_lr": self.peak_lr,
            "calls": self._calls,
            "is_paused": self._is_paused,
            "seed": self._seed,
            "leaves": [tuple(leaf) for leaf in self._leaves],
            "rows": self._rows and vars(self._rows),
            "gradient_bound": self._gradient_bound and vars(self._gradient_bound),
            "violations": self._violations,
            "active_rows": self._active_rows,
            "bound_multipliers": self._bound_multipliers,
            "watch": vars(self._watch),
            "means": {each.name: (each.shape, each.state and vars(each.state)) for each in self.observers},
        }
        return copy.deepcopy(record)

    def check_saved(self, record: dict[str, Any]) -> None:
        if record.get("optimizer") != "Constrained":
            raise ValueError("This state dict was not saved by Constrained or by the optimizer that it wraps.")
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(f"The checkpoint has format version {record['format_version']}. Upgrade sisqo-torch.")
        if record["names"] != self.declared.names:
            raise mismatch("constraint names", record["names"], self.declared.names)

    def move_to(self, like: Tensor) -> None:
        """Follow the parameters to another device or dtype."""
        for state in filter(None, (self._rows, self._gradient_bound, *(observer.state for observer in self.observers))):
            first = next(iter(vars(state).values()))
            if (first.device, first.dtype) != (like.device, like.dtype):
                vars(state).update({k: value.to(like) for k, value in vars(state).items() if isinstance(value, Tensor)})

    def check(self) -> None:
        """Raise before anything has changed. Limits that are tensors would have to be read from their device."""
        for observer in self.observers:
            observer.check()
        for item in self.declared.items:
            if isinstance(item, Limited) and not any(isinstance(side, Tensor) for side in (item.lower, item.upper)):
                item.limits()

    def clear(self) -> None:
        for observer in self.observers:
            observer.clear()

    def _random(self, setting: Setting, rank: int = 0) -> RandomState:
        if self._seed is None:
            seeds = [torch.initial_seed() % 2**31]
            if setting.group is not None:  # all ranks must see the same fixed rows, whatever their own seeds
                dist.broadcast_object_list(seeds, group=setting.group, group_src=0)
            self._seed = seeds[0]
        return RandomState(setting.like.device, self._seed + (self.steps + 1) * _STEP_STRIDE + rank)

    def evaluate(self, parameters: Sequence[Tensor], setting: Setting) -> Graph:
        return Graph(self.fixed, parameters, self._random(setting), setting.like)

    def fixed_rows(self, graph: Graph) -> FixedRows:
        """Their state, which starts again when they change in number."""
        if self._rows is None or graph.leaves != self._leaves:
            self._rows, self._leaves = FixedRows.started(graph), graph.leaves
        return self._rows

    def add_expectations(self, setting: Setting) -> None:
        rank = 0 if setting.group is None else setting.group.rank()
        expectations = [observer for observer in self.observers if isinstance(observer, Expectation)]
        for index, each in enumerate(expectations):
            each.add_force(self._random(setting, 1 + index + rank * len(expectations)), setting)

    @contextmanager
    def remeasuring(self, setting: Setting) -> Iterator[None]:
        """The forces that are added within count towards the observers' gradients, since the step answers them all."""
        observers = self.observers if setting.measures and (self.fixed or self.expected) else []
        for observer in observers:
            observer.note_clipping(setting.like)
        yield
        for observer in observers:
            observer.measure_gradient(setting.like)

    def bound_gradient(self, parameters: Sequence[Tensor], setting: Setting, is_first: bool) -> Tensor | None:
        """Return the share of the gradient that is kept, on the steps that may clip it. The first set its scale."""
        if not self.observers:
            return None
        bound = self._gradient_bound = self._gradient_bound or GradientBound.started(setting.like)
        if setting.measures:
            bound.follow(parameters, [parameter for each in self.observers for parameter in each.reached])
        clips = bound.applies and not is_first
        if not (clips or setting.measures):
            return None
        reached, share = [parameters[place] for place in bound.reached], None
        length = space.gradient_norms(reached, setting.like).norm()
        if clips:
            presses = torch.cat([each.state.y for each in self.observers if each.state]).any()
            share = bound.clip(reached, length, presses)
        if setting.measures:
            bound.measure(length if share is None else share * length, is_first, setting.rates.least_gradient)
        return share

    def pressing_means(self) -> Tensor | int:
        """The number of constraints on means that have a multiplier, or 1 if none has."""
        found = [(state.y.any() | state.integral.any()) for each in self.observers if (state := each.state)]
        return torch.stack(found).sum().clamp_min(1) if len(found) > 1 else 1

    def note_bound_multipliers(self, boxes: Boxes) -> None:
        self._bound_multipliers = {}
        for name, tensor, *_ in boxes.items:
            grad = torch.zeros_like(tensor) if tensor.grad is None else tensor.grad
            grad = space.local(grad.to_dense() if grad.is_sparse else grad)
            self._bound_multipliers.setdefault(name, []).append(-grad * boxes.blocked(tensor, grad))

    def count_step(self, rates: Rates) -> None:
        self.steps, self.peak_lr, self._calls, self._is_paused = self.steps + 1, rates.peak, self._calls + 1, False

    def note_violations(self, graph: Graph, limits: Limits | None) -> None:
        if self._rows is not None and graph.leaves:
            self._violations = torch.stack(list(map(largest, violation(graph.values, limits).split(graph.sizes))))
            self._active_rows = None if limits is None else ((self._rows.y != 0) & ~limits.equal).sum().to(graph.values)

    def pause(self) -> None:
        self._calls, self._is_paused = self._calls + 1, True

    def look(self, projection: Projection | None, reached: Sequence[Tensor], setting: Setting) -> Iterator[str]:
        """Read the device once, plan the next normal steps, and yield any warnings that are due."""
        rows, decay = self._rows, setting.rates.decay
        figures = [observer.unmet(setting) for observer in self.observers if observer.state]
        if self._gradient_bound is not None:
            leaps = [each.may_leap(setting.like) for each in self.observers]
            figures.append(torch.stack([self._gradient_bound.least_share < 1, *leaps]).any().to(setting.like))
        if projection is not None and rows is not None and self._violations is not None:
            replicas = self._synchronized(rows, reached, setting)
            figures += [projection.largest / rows.tolerance(reached), largest(rows.y), replicas, rows.measured_period]
            figures += [*self._violations.unbind(), *projection.residual_norms.unbind()]
        read = iter(torch.stack(figures).tolist() if figures else ())
        found = [self._watch.look("unmet", each.name, next(read), decay) for each in self.observers if each.state]
        if self._gradient_bound is not None:
            self._gradient_bound.plan(bool(next(read)))
        if projection is not None and rows is not None:
            excess, y, disagreement, period = next(read), next(read), next(read), next(read)
            if disagreement > _REPLICAS_AGREE:
                raise ValueError(
                    "The constraints differ between ranks. Give every rank the same points, or show each rank's own "
                    'values to an ObservedConstraint. If the ranks train separate models, pass distributed="off".'
                )
            violations = {leaf.name: next(read) for leaf in self._leaves}
            rows.plan(norms := list(read), excess / decay**0.5, period)  # so that a run ends at rounding
            rows.is_engaged = y > 0
            is_stuck = excess > _FAR and norms[-1] > norms[0] / 2
            worst = max(violations, key=violations.__getitem__)
            found.append(self._watch.look("ill-conditioned", "", excess * is_stuck, decay, worst))
            for name, value in violations.items():
                found.append(self._watch.look("not finite", name, float(not value < torch.inf), decay))
        yield from filter(None, found)

    def _synchronized(self, rows: FixedRows, reached: Sequence[Tensor], setting: Setting) -> Tensor:
        """Undo the drift that rounding lets in between replicas, and return how far their violations differed."""
        assert self._violations is not None
        if setting.group is None:
            return setting.like
        extremes = torch.stack([self._violations, -self._violations]).nan_to_num_(0.0, 0.0, 0.0)
        dist.all_reduce(extremes, dist.ReduceOp.MAX, group=setting.group)
        for tensor in (*reached, *vars(rows).values()):
            if isinstance(tensor, Tensor) and not space.is_sharded(tensor):
                dist.broadcast(tensor.detach(), group=setting.group, group_src=0)
        floor = rows.size * rows.squares.sqrt() * _REPLICAS_AGREE
        return (extremes.sum(0) / (extremes[0] + floor)).nan_to_num_(0.0).max()

    def report(self) -> Report | None:
        if not self._calls:
            return None
        found = [] if self._violations is None else self._violations.tolist()
        violations = {leaf.name or "constraint": value for leaf, value in zip(self._leaves, found, strict=False)}
        estimates, errors, active = {}, {}, 0 if self._active_rows is None else round(self._active_rows.item())
        for observer in self.observers:
            if (state := observer.state) is not None:
                name, limits = observer.name or "constraint", observer.limits(state.y)
                violations[name] = largest(limits.outside(state.mean) * (state.weight > 0)).item()
                estimates[name] = tuple(state.mean.where(state.weight > 0, torch.nan).tolist())
                errors[name] = tuple(state.variance.sqrt().tolist())
                active += int(((state.y != 0) & ~limits.equal).sum())
        return Report(
            step=self._calls,
            violation=max(violations.values(), default=0.0),
            violations=violations | {name or "constraint": 0.0 for name in self.bounds},
            estimates=estimates,
            standard_errors=errors,
            active_rows=active,
            active_bounds=sum(int(z.count_nonzero()) for each in self._bound_multipliers.values() for z in each),
            outcome="paused" if self._is_paused else "accepted",
            step_size=0.0 if self._is_paused else float(self._rows.step_size) if self._rows else 1.0,
            beta=1.0,
            merit_parameter=0.0,
            ratio_parameter=0.0,
            cg_iterations=self._rows.iterations if self._rows and self._leaves else 0,
        )

    def multipliers(self, setting: Setting) -> Any:
        graph = self.evaluate(setting.parameters, setting)
        is_current = self._rows is not None and graph.leaves == self._leaves
        y = self._rows.y.clone() if self._rows and is_current else torch.zeros_like(graph.values)
        found = rebuild(graph.nesting, graph.leaves, y)
        found |= {observer.name: observer.multipliers(setting.like) for observer in self.observers}
        for name, bounds in self.bounds.items():
            kept = self._bound_multipliers.get(name, [])
            z = kept if len(kept) == len(bounds.params) else [torch.zeros_like(tensor) for tensor in bounds.params]
            found[name] = z[0].clone() if bounds.is_single else [part.clone() for part in z]
        return self.declared.nest(found)

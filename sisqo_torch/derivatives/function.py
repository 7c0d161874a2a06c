"""One user function, and the route by which it can be differentiated."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from traceback import walk_tb
from typing import Any, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from sisqo_torch import internals
from sisqo_torch.constraints.batches import Batches
from sisqo_torch.constraints.declarations import Constraint, Declaration, ExpectedConstraint, PointwiseConstraint
from sisqo_torch.constraints.observed import ObservedConstraint
from sisqo_torch.constraints.structure import Leaf, join, label, take_apart
from sisqo_torch.derivatives.isolation import ModuleShield, RandomState
from sisqo_torch.derivatives.points import Structure
from sisqo_torch.derivatives.shape import Shape
from sisqo_torch.flat import FlatParameters

logger = logging.getLogger("sisqo_torch")

RECOMPUTE = (
    "A constraint is called several times in a step, at other parameters too, so it must run the model itself and "
    "not return a result of the loop's forward pass."
)

Mode = Literal["func", "autograd", "loop"]
T = TypeVar("T")


def raise_if_out_of_memory(error: Exception) -> None:
    """That says nothing about a function, so it must not change its route. On the CPU it has no type of its own."""
    if isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error):
        raise error


class Value(NamedTuple):
    """What a constraint returned, as rows."""

    rows: Tensor
    leaves: tuple[Leaf, ...]
    nesting: Any
    detached: list[str]  # names of the tensors with no autograd history
    eps: float  # the coarsest rounding among the tensors


class Naming:
    """Adds a constraint's name to an error that passes through, and keeps the error's type."""

    def __init__(self, name: str) -> None:
        self._label = label(name)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        notes = getattr(error, "__notes__", [])
        if not isinstance(error, Exception) or self._label in "".join([str(error), *notes]):
            return
        note = f"{self._label} raised this, in its function or its backward pass."
        if "backward through the graph a second time" in str(error):
            note += f" {RECOMPUTE}"
        if any(internals.CONTROL_FLOW_PACKAGE in frame.f_code.co_filename for frame, _ in walk_tb(error.__traceback__)):
            note += " A step runs it eagerly, where torch.cond and its kin may fail: write a Python if or torch.where."
        if type(error).__str__ is BaseException.__str__ and len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{error.args[0]}\n{note}",)
        else:  # its arguments mean something to whoever catches it
            error.__notes__ = [*notes, note]


class ConstraintFunction:
    """Calls a declaration in isolation, and remembers what has proved not to work on it."""

    def __init__(self, name: str, declaration: Declaration) -> None:
        if isinstance(declaration, ObservedConstraint):
            raise TypeError(
                f"{label(name)} is an ObservedConstraint, which only Constrained takes. Wrap a torch optimizer in "
                "that, or declare an ExpectedConstraint."
            )
        if not isinstance(declaration, Constraint) and (
            not callable(declaration) or isinstance(declaration, nn.Module)
        ):
            raise TypeError(
                f"{label(name)} is a {type(declaration).__name__}. Pass a Constraint, a PointwiseConstraint or a "
                "function of no arguments, so that it can be evaluated again at every step."
            )
        self.name, self.declaration, self.named = name, declaration, Naming(name)
        self.pointwise = isinstance(declaration, PointwiseConstraint)
        self._batches = Batches(name, declaration.batches) if isinstance(declaration, ExpectedConstraint) else None
        self.estimated = self._batches  # those that the optimizer's estimates are of
        self.batch: Any = None  # the one that calls are made on
        self.shapes: list[tuple[int, ...]] = []  # of its value on the first
        has_inputs = isinstance(declaration, Constraint) and declaration.inputs
        self.mode: Mode = "func" if has_inputs and self.batches is None else "autograd"
        self.proven_mode: Mode | None = None  # the one whose backward pass has run
        self.batches_rows: bool | None = None  # whether vmap gets J right; not known at first
        self.largest_result: tuple[tuple[Leaf, ...], int] | None = None  # its entries, for a value of that layout
        self.uses_differences = False
        self.checked = False
        self.shape: Shape | None = None  # once a warning has asked
        self.by_points = self.batches is None  # until its rows prove not to come in factors
        self.derives = True  # until the general rules for layers prove to misread its graph
        self.structure: Structure | None = None
        self.shield = ModuleShield(unwrap=True)
        self.backward_shield = self.shield  # activation checkpointing runs modules again there

    def __reduce__(self) -> tuple[type, tuple[str, Declaration], dict[str, bool]]:
        learnt = {"uses_differences": self.uses_differences, "by_points": self.by_points}
        return type(self), (self.name, self.declaration), learnt

    @property
    def batches(self) -> Batches | None:
        """An expectation's, which may be replaced between steps."""
        declaration = self.declaration
        if (
            isinstance(declaration, ExpectedConstraint)
            and self._batches
            and self._batches.given is not declaration.batches
        ):
            self._batches = Batches(self.name, declaration.batches)
        return self._batches

    def forget_structure(self) -> None:
        """It holds for one set of trainable parameters."""
        self.by_points, self.derives, self.structure = self.batches is None, True, None

    def note(self, change: str, cause: object, is_costly: bool = False) -> None:
        """Log a fallback. One that costs accuracy, or about ten times the time, is a warning."""
        reason = str(cause).strip().partition("\n")[0]
        logger.log(logging.WARNING if is_costly else logging.INFO, "%s: %s (%s)", label(self.name), change, reason)

    def isolated(self, random: RandomState, work: Callable[[], T]) -> T:
        """Run `work`, which calls the function, with the draws of `random` and without leaving a trace."""
        # Gradients stay on even for a bare value, since the function may differentiate internally.
        with random, self.shield(), torch.set_grad_enabled(True):
            result = work()
        if self.shield.came_late:
            self.shield.came_late = False
            return self.isolated(random, work)
        return result

    @contextmanager
    def substituted(self, flat: FlatParameters, x: Tensor) -> Iterator[list[Any]]:
        """Yield the inputs with pieces of `x` in place of the vector's parameters, and untrained ones detached.

        `torch.func.functional_call` would do this for one module's `forward` only, and loses the parameters of
        a submodule that is registered twice.
        """
        by_identity = {id(tensor): tensor for tensor in flat.outside}
        by_identity |= zip(map(id, flat.tensors), flat.unflatten(x), strict=True)
        inputs = self.inputs()
        owners = {id(m): m for item in inputs if isinstance(item, nn.Module) for m in item.modules()}
        saved = [(slots, dict(slots)) for slots in map(internals.parameter_slots, owners.values()) if slots]
        try:
            for slots, held in saved:
                for name, parameter in held.items():
                    if parameter is not None:
                        slots[name] = by_identity[id(parameter)] if id(parameter) in by_identity else parameter.detach()
            yield [by_identity.get(id(item), item) for item in inputs]
        finally:
            for slots, held in saved:
                slots.update(held)

    def inputs(self) -> list[Any]:
        inputs = self.declaration.current_inputs() if isinstance(self.declaration, Constraint) else ()
        return [item.module if isinstance(item, DistributedDataParallel) else item for item in inputs]

    @property
    def fn(self) -> Callable[..., Any]:
        return self.declaration.fn if isinstance(self.declaration, Constraint) else self.declaration

    def call(self, inputs: list[Any], like: Tensor) -> Value:
        """Evaluate, and lay the result out as rows with the dtype and device of `like`."""
        return self.lay_out(self.evaluate(inputs), like)

    def evaluate(self, inputs: list[Any] | None = None) -> object:
        """Return whatever the function does, by default for its own inputs."""
        inputs = self.inputs() if inputs is None else inputs
        inputs = inputs if self.batches is None else [*inputs, self.batch]
        return self._over_points(*inputs) if self.pointwise else self.fn(*inputs)

    def lay_out(self, result: object, like: Tensor) -> Value:
        found: list[tuple[Leaf, Tensor]] = []
        nesting = take_apart(result, self.name, found)
        return Value(
            join([tensor for _, tensor in found], like),
            tuple(leaf for leaf, _ in found),
            nesting,
            [leaf.name for leaf, tensor in found if leaf.size and not tensor.requires_grad],
            max((torch.finfo(tensor.dtype).eps for _, tensor in found), default=0.0),
        )

    def _over_points(self, module: nn.Module, *points: Tensor) -> object:
        if not len(points[0]):
            return points[0].new_zeros(0, dtype=torch.float32)

        def at(*point: Tensor) -> object:
            result = self.fn(module, *point)
            if not isinstance(result, Tensor):
                take_apart(result, self.name, [])  # names a wrong type, which vmap would refuse less clearly
            return result

        if self.mode != "loop":
            return torch.vmap(at, randomness="different")(*points)
        return _stack([at(*point) for point in zip(*map(_rows, points), strict=True)])


def _rows(points: Tensor) -> list[Tensor]:
    """Unlike `unbind`, indexing gives views on which the function may call `requires_grad_()`."""
    return [points[index] for index in range(len(points))]


def _stack(results: list[Any]) -> Any:
    """Stack the tensors of equally nested results, as `vmap` would."""
    first = results[0]
    if isinstance(first, dict):
        return {key: _stack([result[key] for result in results]) for key in first}
    if isinstance(first, tuple | list):
        return tuple(_stack(list(column)) for column in zip(*results, strict=True))
    return torch.stack(results)

"""A linearization that replays recorded operations in place of running the user's function."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor

from sisqo_torch.constraints.block import Block
from sisqo_torch.constraints.function import ConstraintFunction
from sisqo_torch.constraints.isolation import RandomState
from sisqo_torch.constraints.recording import ExportWatch, Recording, Untraceable, Window
from sisqo_torch.constraints.replay import Replay, below_autograd, compile_replay
from sisqo_torch.flat import FlatParameters
from sisqo_torch.linalg.system import Operator

Part = Literal["value", "transpose", "apply", "dense"]

_NUDGE = 1e-2  # relative to each parameter


def linearize(function: ConstraintFunction, flat: FlatParameters, x: Tensor, random: RandomState) -> Block:
    """Return a traced block if the function asks for one and allows it, and otherwise an ordinary one."""
    if not function.wants_trace:
        return Block(function, flat, x, random)
    tensors, signature = _inputs(function, flat)
    if function.trace is None or function.trace.signature != signature:
        eager = Block(function, flat, x, random)
        tensors, signature = _inputs(function, flat)  # the function may have called requires_grad_() on its points
        function.trace = Trace(signature, eager, tensors)
        if function.trace.replays["transpose"] is None:
            return eager
    if function.trace.replays["transpose"] is None:
        return Block(function, flat, x, random)
    return TracedBlock(function, flat, x, random, function.trace, tensors)


def _inputs(function: ConstraintFunction, flat: FlatParameters) -> tuple[list[Tensor], list[object]]:
    """Return the tensors that a replay takes besides x, and all that must stay the same for it to hold."""
    signature: list[object] = [flat]
    tensors: list[Any] = []
    for item in function.inputs():
        if isinstance(item, Tensor):
            tensors.append(item)
            continue
        for module in item.modules():
            signature += (module, module.training)
            tensors += (*module._parameters.values(), *module._buffers.values())
    trainable = set(map(id, flat.tensors))
    signature += (id(tensor) if id(tensor) in trainable else tensor is None for tensor in tensors)
    tensors = [tensor for tensor in tensors if tensor is not None and id(tensor) not in trainable]
    owners: dict[int, int] = {}  # tensors that share a storage are all read through the first of them
    for index, tensor in enumerate(tensors):
        signature += (tensor.shape, tensor.dtype, tensor.device, tensor.layout, tensor.requires_grad)
        if tensor.layout == torch.strided:
            owner = owners.setdefault(tensor.untyped_storage()._cdata, index)
            signature += (tensor.stride(), tensor.storage_offset(), owner)
    return tensors, signature


class Trace:
    """The replays of one function. Each is recorded when first needed, and is `None` if that failed."""

    def __init__(self, signature: list[object], eager: Block, tensors: list[Tensor]) -> None:
        self.signature = signature
        self.leaves, self.nesting, self.eps = eager.leaves, eager.nesting, eager.eps
        self.replays: dict[Part, Replay | None] = {"transpose": None}
        if eager.c.numel():
            self.record("transpose", eager, tensors)

    def record(self, part: Part, eager: Block, tensors: list[Tensor]) -> None:
        """Record `part`, and keep it if its replay agrees with `eager`.

        It is recorded at another point and vector, so that values that it wrongly froze show in the comparison.
        """
        function, x = eager.function, eager._x
        vector = _waves(eager.c if part == "transpose" else x)
        expected = _run(eager, part, vector)
        self.replays[part] = None
        if (part == "apply" and function.uses_differences) or (part == "dense" and not function.batches_rows):
            return  # the recording would hold the whole function once per difference or per row
        try:
            recording, value, product = _recorded(part, eager, tensors, x * (1 + _NUDGE * _waves(x)), vector.cos())
            replay = compile_replay(recording, *((product, None) if part == "dense" else (value, product)))
            with below_autograd():
                first, rest = replay(_as_recorded(x, x.dtype), *tensors)
                pairs = [(first, expected)] if part == "dense" else [(first, eager.c), (rest(vector), expected)]
            if not all(_agree(replayed, wanted, self.eps) for replayed, wanted in pairs):
                raise Untraceable("a replay disagrees with the function")
            if part == "transpose":
                self.replays["value"] = compile_replay(recording, value, None)
            self.replays[part] = replay
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # the eager run has just worked, so the recording is at fault
            subject = {"apply": "Jv", "dense": "its dense Jacobian"}.get(part, "it")
            function.note(f"{subject} runs untraced", error)


def _waves(like: Tensor) -> Tensor:
    return torch.arange(1, len(like) + 1, dtype=like.dtype, device=like.device).sin_()


def _run(block: Block, part: Part, vector: Tensor) -> Tensor:
    return block.dense() if part == "dense" else getattr(block, part)(vector)


def _recorded(
    part: Part, like: Block, tensors: list[Tensor], x: Tensor, vector: Tensor
) -> tuple[Recording, Window, Window]:
    """Linearize afresh at `x` and run `part`. Return the recording, with c and the result in it."""
    function, flat = like.function, like._flat
    recording = Recording([x, *tensors, vector])
    with _keeping_routes(function), _housed_in(flat, x), ExportWatch(recording), recording:
        block = Block(function, flat, x, like._random)
        result = _run(block, part, vector)
    homes = {tensor.untyped_storage()._cdata for tensor in flat.tensors}
    if any(tensor.untyped_storage()._cdata in homes for tensor in (*tensors, *recording.captured.values())):
        raise Untraceable("it reads parameters through an alias, or autograd reads parameters of several dtypes")
    return recording, recording.window(block.c), recording.window(result)


@contextmanager
def _housed_in(flat: FlatParameters, x: Tensor) -> Iterator[None]:
    """Make the parameters views of `x`, so that a function that closes over them is recorded as a function of x."""
    homes = [tensor.data for tensor in flat.tensors]
    try:
        for tensor, view in zip(flat.tensors, flat.unflatten(x) if flat.uniform else homes, strict=True):
            tensor.data = view
        yield
    finally:
        for tensor, home in zip(flat.tensors, homes, strict=True):
            tensor.data = home


@contextmanager
def _keeping_routes(function: ConstraintFunction) -> Iterator[None]:
    """An operation that fails only while it is being recorded must not cost the function its fast routes."""
    routes = {name: getattr(function, name) for name in ("route", "proven_route", "batches_rows", "uses_differences")}
    try:
        yield
        if any(getattr(function, name) != route for name, route in routes.items()):
            raise Untraceable("an operation fails while it is being recorded")
    finally:
        vars(function).update(routes)


def _agree(replayed: Tensor, wanted: Tensor, eps: float) -> bool:
    allowed = 100 * eps * wanted.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    return replayed.shape == wanted.shape and torch.allclose(replayed, wanted, 0.0, allowed, equal_nan=True)


class TracedBlock(Block):
    """A `Block` whose function has a trace. Parts that could not be recorded go through an ordinary one."""

    reads_parameters = False

    def __init__(
        self,
        function: ConstraintFunction,
        flat: FlatParameters,
        x: Tensor,
        random: RandomState,
        trace: Trace,
        tensors: list[Tensor],
    ) -> None:
        self.function, self._flat, self._x, self._random = function, flat, x, random
        self.leaves, self.nesting, self.eps = trace.leaves, trace.nesting, trace.eps
        self._trace, self._tensors = trace, tensors
        self._forward = None
        self._untraced: Block | None = None
        self.c, self._backward = self._replay("transpose", x)

    def _replay(self, part: Part, x: Tensor) -> tuple[Tensor, Operator]:
        replay, dtype = self._trace.replays[part], self._x.dtype
        assert replay is not None
        with below_autograd():
            value, product = replay(_as_recorded(x, dtype), *self._tensors)

        def operator(vector: Tensor) -> Tensor:
            with below_autograd():
                return product(_as_recorded(vector, dtype))

        return value, operator

    def _eager(self) -> Block:
        self._untraced = self._untraced or Block(self.function, self._flat, self._x, self._random)
        return self._untraced

    def _has(self, part: Part) -> bool:
        if part not in self._trace.replays:
            self._trace.record(part, self._eager(), self._tensors)
        return self._trace.replays[part] is not None

    def transpose(self, w: Tensor) -> Tensor:
        return self._backward(w)

    def _transposed_pullback(self) -> Operator:
        return self._replay("apply", self._x)[1] if self._has("apply") else self._eager().apply

    def value_at(self, point: Tensor) -> Tensor:
        return self._replay("value", point)[0]

    def value_here(self) -> Tensor:
        return self.value_at(self._flat.values())

    def dense(self) -> Tensor:
        return self._replay("dense", self._x)[0] if self._has("dense") else self._eager().dense()


def _as_recorded(vector: Tensor, dtype: torch.dtype) -> Tensor:
    """A replay addresses its inputs' storages directly."""
    if vector.dtype == dtype and vector.stride() == (1,) and not vector.storage_offset():
        return vector
    return torch.empty(vector.shape, dtype=dtype, device=vector.device).copy_(vector)

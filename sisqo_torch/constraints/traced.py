"""A linearization that replays recorded operations in place of running the user's function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

import torch
from torch import Tensor, nn

from sisqo_torch.constraints.block import Block
from sisqo_torch.constraints.function import ConstraintFunction
from sisqo_torch.constraints.isolation import RandomState
from sisqo_torch.constraints.recording import Recording, Untraceable
from sisqo_torch.constraints.replay import Replay, below_autograd, compile_replay
from sisqo_torch.flat import FlatParameters
from sisqo_torch.linalg.system import Operator

Part = Literal["value", "transpose", "apply", "dense"]


def linearize(function: ConstraintFunction, flat: FlatParameters, x: Tensor, random: RandomState) -> Block:
    """Return a traced block if the function asks for one and allows it, and otherwise an ordinary one."""
    if not function.wants_trace:
        return Block(function, flat, x, random)
    tensors, signature = _inputs(function, flat)
    if function.trace is None or function.trace.signature != signature:
        eager = Block(function, flat, x, random)
        function.trace = Trace(signature, eager, tensors, x, lambda point: Block(function, flat, point, random))
    if function.trace.replays["transpose"] is None:
        return Block(function, flat, x, random)
    return TracedBlock(function, flat, x, random, function.trace, tensors)


def _inputs(function: ConstraintFunction, flat: FlatParameters) -> tuple[list[Tensor], list[object]]:
    """Return the tensors that a replay takes besides x, and all that must stay the same for it to hold."""
    module, *tensors = function.inputs()
    signature: list[object] = [flat]
    trainable = set(map(id, flat.tensors))
    for part in module.modules() if isinstance(module, nn.Module) else ():
        signature += (part, part.training)
        tensors += (*part._parameters.values(), *part._buffers.values())
    tensors += () if isinstance(module, nn.Module) else (module,)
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

    def __init__(
        self, signature: list[object], eager: Block, tensors: list[Tensor], x: Tensor, at: Callable[[Tensor], Block]
    ) -> None:
        self.signature = signature
        self.leaves, self.nesting, self.eps = eager.leaves, eager.nesting, eager.eps
        self.replays: dict[Part, Replay | None] = {"transpose": None}
        if eager.function.route != "func":
            eager.function.note("it runs untraced", "only functions that torch.func can run are traced")
        elif eager.c.numel():
            self.record("transpose", eager, tensors, x, at)

    def record(self, part: Part, eager: Block, tensors: list[Tensor], x: Tensor, at: Callable[[Tensor], Block]) -> None:
        """Record `part` on a new block from `at`, and keep it if its replay agrees with `eager`."""
        x, size = x.clone(), len(eager.c) if part == "transpose" else len(x)
        vector = torch.arange(1, size + 1, dtype=x.dtype, device=x.device).sin_()

        def run(block: Block) -> Tensor:
            return block.dense() if part == "dense" else getattr(block, part)(vector)

        expected = run(eager)
        function = eager.function
        if (part == "apply" and function.uses_differences) or (part == "dense" and not function.batches_rows):
            self.replays[part] = None  # the recording would hold the whole function once per row or per difference
            return
        try:
            with _keeping_routes(function), Recording([x, *tensors, vector]) as recording:
                block = at(x)
                result = run(block)
            value, product = recording.window(block.c), recording.window(result)
            replay = compile_replay(recording, *((product, None) if part == "dense" else (value, product)))
            with below_autograd():
                first, rest = replay(x, *tensors)
                pairs = [(first, expected)] if part == "dense" else [(first, eager.c), (rest(vector), expected)]
            if not all(_agree(replayed, wanted, self.eps) for replayed, wanted in pairs):
                raise Untraceable("a replay disagrees with the function")
            if part == "transpose":
                self.replays["value"] = compile_replay(recording, value, None)
            self.replays[part] = replay
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # the eager run has just worked, so the recording is at fault
            self.replays[part] = None
            subject = {"apply": "Jv", "dense": "its dense Jacobian"}.get(part, "it")
            function.note(f"{subject} runs untraced", error)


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

    def _block_at(self, x: Tensor) -> Block:
        return Block(self.function, self._flat, x, self._random)

    def _eager(self) -> Block:
        self._untraced = self._untraced or self._block_at(self._x)
        return self._untraced

    def _has(self, part: Part) -> bool:
        if part not in self._trace.replays:
            self._trace.record(part, self._eager(), self._tensors, self._x, self._block_at)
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

"""Records the aten operations that a computation runs, below `torch.func` and autograd.

`make_fx` does the same, but takes over a millisecond per operation, and keeps every view as an operation of its own.
Here a tensor is only a window on a storage, so a chain of views is never recorded.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_aten = torch.ops.aten
_REALLOCATING = (_aten.resize_, _aten.resize_as_, _aten.set_)
_EXPORTS = ("numpy", "tolist", "__array__", "__dlpack__")
# A recording keeps every intermediate result alive, and beyond these sizes overhead no longer matters.
_MOST_OPERATIONS, _MOST_BYTES = 10_000, 2**30


class Untraceable(Exception):
    """Replaying the operations would not repeat the computation."""


class Window(NamedTuple):
    """A tensor, as its place in a numbered storage."""

    storage: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int


class Operation(NamedTuple):
    kernel: Any
    args: Sequence[Any]  # with a `Window` for each tensor, as in `kwargs`
    kwargs: dict[str, Any]
    reads: list[Window]
    creates: list[Window | None]  # one for each result; `None` unless it is a tensor in a new storage
    overwrites: list[int]
    returns_sequence: bool


class Recording(TorchDispatchMode):
    """While entered, notes each operation. `refusal` says why they cannot be replayed, if so."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.refusal: str | None = None  # not raised at once, since callers catch errors in order to try other routes
        self.roots: list[Window] = []  # the first window on each storage
        self.captured: dict[int, Tensor] = {}  # storages that are neither inputs nor made here
        self._numbers: dict[int, int] = {}
        self._tensors: list[Tensor] = []  # kept alive, so that no address serves two storages
        self._bytes = 0
        self.inputs = [self.window(tensor) for tensor in inputs]
        self.captured.clear()

    def window(self, tensor: Tensor, *, created: bool = False) -> Window:
        if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided or tensor.is_nested:
            raise Untraceable("it uses sparse tensors or a tensor subclass")
        number = self._numbers.setdefault(tensor.untyped_storage()._cdata, len(self.roots))
        window = Window(number, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))
        if number == len(self.roots):
            self.roots.append(window)
            self._tensors.append(tensor)
            if created:
                self._bytes += tensor.nbytes
            else:
                self.captured[number] = tensor
        if tensor.dtype != self._tensors[number].dtype or tensor.is_conj() or tensor.is_neg():
            raise Untraceable("it reinterprets a tensor, as complex arithmetic does")
        return window

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if self.refusal is None:
            try:
                self._note(func, args, kwargs, result)
            except Untraceable as error:
                self.refusal = str(error)
        return result

    def _note(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        _refuse_unrepeatable(func, args)
        if len(self.operations) >= _MOST_OPERATIONS or self._bytes > _MOST_BYTES:
            raise Untraceable("it is too large to record")
        reads: list[Window] = []

        def described(value: Any) -> Any:
            if isinstance(value, Tensor):
                reads.append(self.window(value))
                return reads[-1]
            return [described(item) for item in value] if isinstance(value, list | tuple) else value

        positional, named = described(args), {name: described(value) for name, value in kwargs.items()}
        if torch.Tag.inplace_view in func.tags:
            return
        sequence = isinstance(result, list | tuple)
        creates = [self._created(item) for item in (result if sequence else [result])]
        overwrites = [self.window(tensor).storage for tensor in _overwritten(func, args, kwargs)]
        if overwrites or any(creates):
            self.operations.append(Operation(func._op, positional, named, reads, creates, overwrites, sequence))

    def _created(self, result: object) -> Window | None:
        if isinstance(result, list | tuple):
            raise Untraceable("an operation returns nested lists")
        if not isinstance(result, Tensor):
            return None
        known = len(self.roots)
        window = self.window(result, created=True)
        return window if window.storage == known else None


class ExportWatch(TorchFunctionMode):
    """Spoils `recording` if values leave torch by a way that runs no aten operation."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self._recording = recording

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", None) in _EXPORTS:
            self._recording.refusal = f"it reads values through {func.__name__}()"
        return func(*args, **kwargs or {})


def _overwritten(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    if not func._schema.is_mutable:
        return []
    formal = func._schema.arguments
    given = dict(zip((argument.name for argument in formal), args, strict=False)) | kwargs
    targets = [given.get(argument.name) for argument in formal if argument.alias_info and argument.alias_info.is_write]
    return [leaf for leaf in tree_leaves(targets) if isinstance(leaf, Tensor)]


def _refuse_unrepeatable(func: Any, args: Sequence[Any]) -> None:
    tags = func.tags
    if torch.Tag.nondeterministic_seeded in tags:
        raise Untraceable(f"it draws random numbers in {func}")
    shaped_by_values = torch.Tag.dynamic_output_shape in tags
    if func is _aten.index.Tensor:  # only a mask makes its shape vary
        shaped_by_values = any(index is not None and index.dtype in (torch.bool, torch.uint8) for index in args[1])
    only_checks = not (func._schema.returns or func._schema.is_mutable) and func.namespace != "profiler"
    if shaped_by_values or only_checks or torch.Tag.data_dependent_output in tags:
        raise Untraceable(f"its course depends on values, in {func}")
    if func.overloadpacket in _REALLOCATING:
        raise Untraceable(f"it reallocates a tensor in {func}")

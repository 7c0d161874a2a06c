"""Parameters seen as one real vector."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch import internals


def as_real(tensor: Tensor) -> Tensor:
    """View complex numbers as pairs of real ones."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(shape: Sequence[int], is_complex: bool) -> int:
    return math.prod(shape) * (2 if is_complex else 1)


def from_real(piece: Tensor, shape: Sequence[int], is_complex: bool) -> Tensor:
    """Undo `as_real(tensor).flatten()`."""
    return torch.complex(piece[0::2], piece[1::2]).view(shape) if is_complex else piece.view(shape)


class Box(NamedTuple):
    """Bounds on the entries `places` of the flat vector."""

    places: Tensor
    lower: Tensor
    upper: Tensor

    def clamped(self, point: Tensor) -> Tensor:
        return point.index_copy(0, self.places, point[self.places].clamp_(self.lower, self.upper))

    def shortened(self, x: Tensor, step: Tensor) -> Tensor:
        """Cut off what would take x outside."""
        inside = x[self.places]
        return step.index_copy(0, self.places, step[self.places].clamp_(self.lower - inside, self.upper - inside))

    def narrowed(self, margins: Tensor) -> "Box":
        return Box(self.places, self.lower + margins[self.places], self.upper - margins[self.places])


class FlatParameters:
    """Converts between tensors and a vector in the order of `parameters_to_vector`.

    The vector has the widest dtype among the tensors, and at least float32.
    """

    outside: Sequence[Tensor] = ()  # trainable parameters that are left out, since no constraint reaches them
    box: Box | None = None
    box_version = 0  # of the `Bounds` behind it

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        _refuse_unsupported(tensors)
        self.tensors = list(tensors)
        self.device = tensors[0].device
        real_dtypes = [tensor.dtype.to_real() for tensor in tensors]
        self.dtype = reduce(torch.promote_types, real_dtypes, torch.float32)
        self.eps = max(torch.finfo(dtype).eps for dtype in real_dtypes)
        self.sizes = [real_size(tensor.shape, tensor.is_complex()) for tensor in tensors]
        self.size = sum(self.sizes)
        self.uniform = all(tensor.dtype == self.dtype for tensor in tensors)
        self._real_views = [as_real(tensor.detach()) for tensor in tensors]
        self._signature = _signature(tensors)

    def describes(self, tensors: Sequence[Tensor]) -> bool:
        """Whether these are the same tensors, not since moved or cast."""
        return self._signature == _signature(tensors)

    def flatten(self, parts: Sequence[Tensor | None]) -> Tensor:
        """Join one tensor per parameter into a new vector, with zeros for `None`."""
        if len(parts) > 1 and self.uniform and all(part is not None and not part.is_sparse for part in parts):
            return internals.flatten(parts)
        return self.concatenate(parts)

    def concatenate(self, parts: Sequence[Tensor | None]) -> Tensor:
        """`flatten` without its shortcut, which `vmap` cannot batch."""
        return torch.cat([self._piece(part, size) for part, size in zip(parts, self.sizes, strict=True)])

    def _piece(self, part: Tensor | None, size: int) -> Tensor:
        if part is None:
            return torch.zeros(size, dtype=self.dtype, device=self.device)
        return as_real(part.to_dense() if part.is_sparse else part).reshape(-1).to(self.dtype)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """Undo `flatten`, in a way that is cheap to differentiate."""
        pieces = vector.split_with_sizes(self.sizes) if len(self.sizes) > 1 else (vector,)
        pairs = zip(pieces, self.tensors, strict=True)
        if self.uniform:
            return [piece if tensor.ndim == 1 else piece.view_as(tensor) for piece, tensor in pairs]
        return [from_real(piece, tensor.shape, tensor.is_complex()).to(tensor.dtype) for piece, tensor in pairs]

    def join(self, pieces: Sequence[Tensor]) -> Tensor:
        """Undo `split`, into a new vector. The pieces may be from before a cast or a move of the parameters."""
        if len(pieces) > 1 and all(piece.device == self.device for piece in pieces):
            return internals.flatten(pieces).to(self.dtype)
        return torch.cat([piece.reshape(-1).to(self.device, self.dtype) for piece in pieces])

    def split(self, vector: Tensor) -> Sequence[Tensor]:
        """Return a view for each parameter, in its shape, but real and in the vector's dtype."""
        return internals.unflatten(vector, self._real_views)

    def values(self) -> Tensor:
        with torch.set_grad_enabled(False):
            return self.flatten(self.tensors)

    def gradient(self) -> Tensor:
        with torch.set_grad_enabled(False):
            return self.flatten([tensor.grad for tensor in self.tensors])

    def inside(self, point: Tensor) -> Tensor:
        return point if self.box is None else self.box.clamped(point)

    def write(self, vector: Tensor) -> None:
        with torch.set_grad_enabled(False):
            self._copy(self.tensors, vector)

    def place(self, vector: Tensor) -> None:
        """Write without telling autograd, so that recorded graphs are usable once the old values are back."""
        self._copy([tensor.data for tensor in self.tensors], vector)

    def _copy(self, targets: list[Tensor], vector: Tensor) -> None:
        pieces = internals.unflatten(vector, targets) if self.uniform else self.unflatten(vector)
        internals.copy_each(targets, pieces)
        torch.clear_autocast_cache()  # it holds casts of the old values

    @contextmanager
    def visiting(self, point: Tensor, home: Tensor) -> Iterator[None]:
        """Hold `point`, within the box, in the tensors for a while. Graphs recorded at `home` stay usable."""
        try:
            self.place(self.inside(point))
            yield
        finally:
            self.place(home)


def _signature(tensors: Sequence[Tensor]) -> list[tuple[object, ...]]:
    return [(id(tensor), tensor.dtype, tensor.device, tensor.shape) for tensor in tensors]


def _refuse_unsupported(tensors: Sequence[Tensor]) -> None:
    if not tensors:
        raise ValueError("No parameter requires a gradient, so there is nothing to optimize.")
    for tensor in tensors:
        if internals.is_split_over_ranks(tensor):
            raise ValueError(
                "FSDP and DTensor parameters are not supported: each rank needs the whole parameter vector. "
                'Use DistributedDataParallel, with distributed="sharded" if the constraints outgrow one device.'
            )
        if tensor.layout != torch.strided or not (tensor.is_floating_point() or tensor.is_complex()):
            raise ValueError(f"Parameters must be dense floating-point tensors, not {tensor.layout} {tensor.dtype}.")
    devices = sorted({str(tensor.device) for tensor in tensors})
    if len(devices) > 1:
        raise ValueError(f"The parameters are spread over several devices ({', '.join(devices)}). Move them to one.")
    _refuse_shared_entries(tensors)


def _refuse_shared_entries(tensors: Sequence[Tensor]) -> None:
    """Disjoint views of one buffer are fine, as an LSTM's weights are on CUDA."""
    by_storage: dict[int, list[Tensor]] = {}
    for tensor in tensors:
        by_storage.setdefault(tensor.untyped_storage().data_ptr(), []).append(as_real(tensor.detach()))
    for views in (views for address, views in by_storage.items() if address and len(views) > 1):
        unit = min(view.itemsize for view in views)
        taken = views[0].new_zeros(views[0].untyped_storage().nbytes() // unit, dtype=torch.bool)
        for view in views:
            width = view.itemsize // unit
            layout = (*view.shape, width), (*(width * stride for stride in view.stride()), 1)
            if (own := taken.as_strided(*layout, width * view.storage_offset())).any():
                raise ValueError(
                    f"A parameter of shape {tuple(view.shape)} shares its memory with another, as after tying weights "
                    "through .data. Tie them by using one Parameter in both places."
                )
            own.fill_(True)

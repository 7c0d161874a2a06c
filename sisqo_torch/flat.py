"""Parameters seen as one real vector."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce

import torch
from torch import Tensor


def as_real(tensor: Tensor) -> Tensor:
    """View complex numbers as pairs of real ones."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(shape: Sequence[int], is_complex: bool) -> int:
    return torch.Size(shape).numel() * (2 if is_complex else 1)


def from_real(piece: Tensor, shape: Sequence[int], is_complex: bool) -> Tensor:
    """Undo `as_real(tensor).flatten()`."""
    return torch.complex(piece[0::2], piece[1::2]).view(shape) if is_complex else piece.view(shape)


class FlatParameters:
    """Converts between tensors and a vector in the order of `parameters_to_vector`.

    The vector has the widest dtype among the tensors, and at least float32.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        _refuse_unsupported(tensors)
        self.tensors = list(tensors)
        self.device = tensors[0].device
        real_dtypes = [tensor.dtype.to_real() for tensor in tensors]
        self.dtype = reduce(torch.promote_types, real_dtypes, torch.float32)
        self.eps = max(torch.finfo(dtype).eps for dtype in real_dtypes)
        self.sizes = [real_size(tensor.shape, tensor.is_complex()) for tensor in tensors]
        self.size = sum(self.sizes)
        self._uniform = all(tensor.dtype == self.dtype for tensor in tensors)
        self._signature = _signature(tensors)

    def describes(self, tensors: Sequence[Tensor]) -> bool:
        """Whether these are the same tensors, not since moved or cast."""
        return self._signature == _signature(tensors)

    def flatten(self, parts: Sequence[Tensor | None]) -> Tensor:
        """Join one tensor per parameter, with zeros for `None`."""
        pieces = [
            part.reshape(-1) if part is not None and self._uniform and not part.is_sparse else self._piece(part, size)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return torch.cat(pieces)

    def _piece(self, part: Tensor | None, size: int) -> Tensor:
        if part is None:
            return torch.zeros(size, dtype=self.dtype, device=self.device)
        return as_real(part.to_dense()).reshape(-1).to(self.dtype)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        pairs = zip(vector.split_with_sizes(self.sizes), self.tensors, strict=True)
        if self._uniform:
            return [piece.view(tensor.shape) for piece, tensor in pairs]
        return [from_real(piece, tensor.shape, tensor.is_complex()).to(tensor.dtype) for piece, tensor in pairs]

    def values(self) -> Tensor:
        with torch.no_grad():
            return self.flatten(self.tensors)

    def gradient(self) -> Tensor:
        with torch.no_grad():
            return self.flatten([tensor.grad for tensor in self.tensors])

    def write(self, vector: Tensor) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self.tensors, self.unflatten(vector))

    @contextmanager
    def visiting(self, point: Tensor, home: Tensor) -> Iterator[None]:
        """Hold `point` in the tensors for a while. Graphs recorded at `home` stay usable afterwards."""
        storage = [tensor.data for tensor in self.tensors]  # writing here leaves version counters alone
        try:
            torch._foreach_copy_(storage, self.unflatten(point))
            torch.clear_autocast_cache()
            yield
        finally:
            torch._foreach_copy_(storage, self.unflatten(home))
            torch.clear_autocast_cache()


def _signature(tensors: Sequence[Tensor]) -> list[tuple[object, ...]]:
    return [(id(tensor), tensor.dtype, tensor.device, tensor.shape) for tensor in tensors]


def _refuse_unsupported(tensors: Sequence[Tensor]) -> None:
    if not tensors:
        raise ValueError("No parameter requires a gradient, so there is nothing to optimize.")
    for tensor in tensors:
        if hasattr(tensor, "device_mesh") or getattr(tensor, "_fsdp_flattened", False):
            raise ValueError(
                "FSDP and DTensor parameters are not supported: each rank needs the whole parameter vector. "
                'Use DistributedDataParallel, with distributed="sharded" if the constraints outgrow one device.'
            )
        if tensor.layout != torch.strided or not (tensor.is_floating_point() or tensor.is_complex()):
            raise ValueError(f"Parameters must be dense floating-point tensors, not {tensor.layout} {tensor.dtype}.")
    devices = sorted({str(tensor.device) for tensor in tensors})
    if len(devices) > 1:
        raise ValueError(f"The parameters are spread over several devices ({', '.join(devices)}). Move them to one.")

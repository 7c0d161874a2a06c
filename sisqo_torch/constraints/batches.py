"""The endless stream of batches behind an `ExpectedConstraint`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from sisqo_torch import internals
from sisqo_torch.constraints.structure import label

_END = object()


class Batches:
    def __init__(self, name: str, source: Iterable[Any]) -> None:
        self._name = name
        self._iterator: Iterator[Any] = iter(())
        self._source = internals.with_own_workers(source) if isinstance(source, DataLoader) else source
        self._has_drawn = False

    def draw(self, device: torch.device) -> Any:
        if (batch := next(self._iterator, _END)) is _END:
            self._iterator = iter(self._source)
            batch = next(self._iterator, _END)
        if batch is _END:
            raise ValueError(
                f"{label(self._name)} has no batch to draw: its iterable is "
                f"{'exhausted, and cannot be restarted' if self._has_drawn else 'empty'}. Pass a DataLoader, a list of "
                "batches or an endless generator."
            )
        self._has_drawn = True
        return _moved(batch, device)


def _tensors(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | tuple | list) or hasattr(batch, "__dataclass_fields__"):
        parts = batch if isinstance(batch, Mapping | tuple | list) else vars(batch)
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from _tensors(part)


def size_of(batch: Any) -> int:
    """The length of its first tensor, which stands for its number of examples."""
    return next((len(tensor) for tensor in _tensors(batch) if tensor.ndim), 1)


def _moved(batch: Any, device: torch.device) -> Any:
    if isinstance(batch, Tensor):
        return batch.to(device)
    if all(tensor.device == device for tensor in _tensors(batch)):
        return batch
    if isinstance(batch, tuple | list):
        items = [_moved(item, device) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    kind, fields = type(batch), batch if isinstance(batch, Mapping) else vars(batch)
    moved = {key: _moved(item, device) for key, item in fields.items()}
    return kind(moved) if isinstance(batch, Mapping) else kind(**moved)

"""The endless stream of batches behind an `ExpectedConstraint`."""

import copy
from collections import UserDict
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from sisqo_torch import internals
from sisqo_torch.constraints.structure import label

_END = object()


class Batches:
    def __init__(self, name: str, source: Iterable[Any]) -> None:
        self._name, self.given = name, source
        self._iterator: Iterator[Any] = iter(())
        self._source = internals.with_own_workers(source) if isinstance(source, DataLoader) else source
        self._has_drawn = False

    def peek(self, device: torch.device) -> Any:
        """Return a batch, and leave the draws as they would have been."""
        if isinstance(self.given, Iterator):
            raise LookupError("An iterator has no batch to spare.")
        return Batches(self._name, self.given).draw(device)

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
        return moved(batch, device)


def _parts(batch: Any) -> dict[Any, Any]:
    """What a container or a plain object holds, by key, position or attribute."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, tuple | list):
        return dict(enumerate(batch))
    if isinstance(batch, type | ModuleType | nn.Module):
        return {}
    slots = [name for kind in type(batch).__mro__ for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]
    return {name: getattr(batch, name) for name in slots if hasattr(batch, name)} | getattr(batch, "__dict__", {})


def _tensors(batch: Any, seen: set[int]) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif id(batch) not in seen:
        seen.add(id(batch))
        for part in _parts(batch).values():
            yield from _tensors(part, seen)


def size_of(batch: Any) -> int:
    """The length of its first tensor, which stands for its number of examples."""
    return next((len(tensor) for tensor in _tensors(batch, set()) if tensor.ndim), 1)


def moved(batch: Any, device: torch.device, within: frozenset[int] = frozenset()) -> Any:
    """Return the batch, or a copy of it, with its tensors on `device`. `within` holds the ids of its containers."""
    if all(tensor.device == device for tensor in _tensors(batch, set(within))):
        return batch
    if hasattr(batch, "to"):  # it knows best: a PackedSequence keeps its `batch_sizes` on the CPU
        own: Any = batch if isinstance(batch, Tensor | tuple) else copy.copy(batch)  # some move in place
        return own.to(device)
    new = {key: moved(part, device, within | {id(batch)}) for key, part in _parts(batch).items()}
    if isinstance(batch, tuple | list):
        return type(batch)(*new.values()) if hasattr(batch, "_fields") else type(batch)(new.values())
    if isinstance(batch, dict | UserDict):  # a copy keeps what the constructor was given, such as a default factory
        batch = copy.copy(batch)
        for key, part in new.items():
            batch[key] = part
        return batch
    if isinstance(batch, Mapping):
        return type(batch)(new)  # type: ignore[call-arg]
    batch = copy.copy(batch)
    for name, part in new.items():
        object.__setattr__(batch, name, part)  # also where the class is frozen
    return batch

"""What the parts of an optimizer keep from step to step.

A step works on a copy of `optimizer.state` and commits it whole or not at all. So a part assigns to its attributes
freely, but never changes a kept tensor in place.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Literal, TypeVar

from torch import Tensor

from sisqo_torch.flat import FlatParameters

T = TypeVar("T")
# What may change under a kept value: what the rows mean, the trainable set, their precision, and how J is held.
Tie = Literal["rows", "parameters", "dtype", "route"]

_TIES: dict[str, tuple[Tie, ...]] = {}


class State:
    """`shared` belongs to the whole problem, and `entries` holds one dict for each trainable parameter."""

    def __init__(self, shared: dict[str, Any], entries: Sequence[dict[str, Any]], flat: FlatParameters) -> None:
        self.shared, self.entries, self.flat = dict(shared), [dict(entry) for entry in entries], flat

    def mark(self) -> Callable[[], None]:
        """Return what undoes all later assignments."""
        earlier = State(self.shared, self.entries, self.flat)
        return lambda: vars(self).update(vars(earlier))

    def gather(self, name: str) -> Tensor:
        """Join the parameters' tensors of this name into a new vector."""
        return self.flat.join([entry[name] for entry in self.entries])

    def scatter(self, name: str, vector: Tensor) -> None:
        for entry, piece in zip(self.entries, self.flat.split(vector), strict=True):
            entry[name] = piece


def without(shared: dict[str, Any], tie: Tie) -> dict[str, Any]:
    """Drop what no longer holds once `tie` has changed."""
    return {name: value for name, value in shared.items() if tie not in _TIES.get(name, ())}


class Part:
    """A piece of the method. It is built anew for each step, and only its `Kept` attributes outlast that."""

    def __init__(self, state: State) -> None:
        self.state = state


class Kept(Generic[T]):
    """An attribute that is saved under `name`, and goes back to `default` when one of its `ties` changes."""

    def __init__(self, name: str, default: T, *ties: Tie) -> None:
        self._name, self._default = name, default
        _TIES[name] = ties

    def __get__(self, part: Part, _: object = None) -> T:
        return part.state.shared.get(self._name, self._default)

    def __set__(self, part: Part, value: T) -> None:
        part.state.shared[self._name] = value

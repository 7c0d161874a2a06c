"""What the parts of an optimizer keep from step to step.

A step works on a copy of the parts and commits it whole or not at all. So a part assigns to its own fields freely, but
never changes a kept tensor in place. Its constants are class attributes in capitals, which are not saved.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Literal, TypeVar

T = TypeVar("T")
P = TypeVar("P", bound="Part")
# What may change under a kept value: what the rows mean, the vector's parameters, their precision, and how J is held.
Tie = Literal["rows", "parameters", "dtype", "route"]
CACHED: tuple[Tie, ...] = ("rows", "parameters", "dtype", "route")


def kept(default: T, *ties: Tie) -> T:
    """A field that goes back to `default` when one of its `ties` changes."""
    return field(default=default, metadata={"ties": ties})


def part(kind: Callable[[], P], *ties: Tie) -> P:
    """A field that holds another part, which starts afresh when one of its `ties` changes."""
    return field(default_factory=kind, metadata={"ties": ties})


@dataclass
class Part:
    def forget(self, tie: Tie) -> None:
        """Drop what no longer holds once `tie` has changed."""
        inner = _inner_parts(type(self))
        for each in fields(self):
            if tie in each.metadata.get("ties", ()):
                setattr(self, each.name, inner[each.name]() if each.name in inner else each.default)
            elif each.name in inner:
                getattr(self, each.name).forget(tie)

    def as_record(self) -> dict[str, Any]:
        """Return nested dicts, which share its tensors."""
        return vars(self) | {name: getattr(self, name).as_record() for name in _inner_parts(type(self))}

    @classmethod
    def from_record(cls: type[P], record: dict[str, Any]) -> P:
        """A field that the record lacks has its default."""
        inner = {name: kind.from_record(record.get(name, {})) for name, kind in _inner_parts(cls).items()}
        return cls(**{name: value for name, value in record.items() if name in cls.__dataclass_fields__} | inner)


def _find_inner_parts(kind: Any) -> dict[str, Any]:
    return {each.name: each.default_factory for each in fields(kind) if hasattr(each.default_factory, "forget")}


_inner_parts: Callable[[Any], dict[str, Any]] = cache(_find_inner_parts)

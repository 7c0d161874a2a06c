"""Nested tuples and dicts of tensors, laid out as rows."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.flat import as_real, from_real, real_size

CLOSURE = "<closure>"  # the name of residuals, which are laid out as constraints are


class Leaf(NamedTuple):
    """One tensor among the constraints' values."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return real_size(self.shape, self.is_complex)


def child_name(parent: str, key: object) -> str:
    return f"{parent}/{key}" if parent else str(key)


def label(name: str) -> str:
    """Refer to a constraint in a message."""
    if name.startswith(CLOSURE):
        return "The closure" + (f"'s '{part}'" if (part := name.partition("/")[2]) else "")
    return f"Constraint '{name}'" if name else "The constraint"


def take_apart(value: object, name: str, found: list[tuple[Leaf, Tensor]]) -> Any:
    """Append the tensors in `value` to `found`, and return its nesting with `None` in their places."""
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        found.append((Leaf(name, tuple(value.shape), value.is_complex()), value))
        return None
    if isinstance(value, Mapping):
        return {key: take_apart(item, child_name(name, key), found) for key, item in value.items()}
    if isinstance(value, tuple | list):
        items = [take_apart(item, child_name(name, index), found) for index, item in enumerate(value)]
        return items if isinstance(value, list) else tuple(items)
    kind = f"a tensor of dtype {value.dtype}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    raise TypeError(
        f"{label(name)} returned {kind}, which has no derivative. Return floating-point tensors that should be "
        "zero: write a - b for a == b, and do not call .item() or .numpy()."
    )


def join(tensors: list[Tensor], like: Tensor) -> Tensor:
    """Concatenate tensors into one real vector with the dtype and device of `like`."""
    pieces = [_as_vector(tensor).to(like) for tensor in tensors]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces or [like.new_zeros(0)])


def _as_vector(tensor: Tensor) -> Tensor:
    tensor = as_real(tensor if tensor.layout == torch.strided else tensor.to_dense())
    return tensor if tensor.ndim == 1 else tensor.reshape(-1)


def rebuild(nesting: Any, leaves: tuple[Leaf, ...], vector: Tensor) -> Any:
    """Undo `take_apart` and `join`."""
    pieces = vector.split_with_sizes([leaf.size for leaf in leaves])
    return _fill(nesting, (from_real(p, leaf.shape, leaf.is_complex) for p, leaf in zip(pieces, leaves, strict=True)))


def _fill(nesting: Any, tensors: Iterator[Tensor]) -> Any:
    if nesting is None:
        return next(tensors)
    if isinstance(nesting, dict):
        return {key: _fill(item, tensors) for key, item in nesting.items()}
    return type(nesting)(_fill(item, tensors) for item in nesting)

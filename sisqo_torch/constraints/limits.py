"""`lower` and `upper`: checked, and laid over the rows."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import Leaf, label

Limit = float | Tensor | None


class Limits(NamedTuple):
    """One entry for each row, infinite for a missing side."""

    lower: Tensor
    upper: Tensor

    @property
    def equal(self) -> Tensor:
        """Marks the equalities."""
        return self.lower == self.upper

    def outside(self, values: Tensor) -> Tensor:
        """The distance beyond the limits: positive above them, and negative below."""
        return values - values.clamp(self.lower, self.upper)

    def gaps(self, values: Tensor) -> Tensor:
        """The values less their nearer limits, or 0 where there is none."""
        nearer = torch.where(values - self.lower < self.upper - values, self.lower, self.upper)
        return (values - nearer).nan_to_num_(0.0, 0.0, 0.0)


class Limited:
    """A declaration with limits. They are read at every step, so they may change between steps."""

    lower: Limit = None
    upper: Limit = None
    has_limits = False  # it has had one, so a limit that is lifted leaves the value free, and not bound to be zero

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("lower", "upper"):
            value = _as_limit(name, value)
            self.has_limits |= value is not None
        super().__setattr__(name, value)

    def _set_limits(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper
        self.limits()

    def limits(self) -> tuple[float | Tensor, float | Tensor]:
        """Return both, once they have passed the checks."""
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        for name, limit, empty in (("lower", lower, math.inf), ("upper", upper, -math.inf)):
            if _anywhere((limit != limit) | (limit == empty)):
                raise ValueError(f"Invalid {name} limit: it is NaN or {empty:+}. For no limit, pass {-empty:+}.")
        if isinstance(lower, Tensor) and isinstance(upper, Tensor):
            if not _broadcast(lower.shape, upper.shape):
                shapes = f"{tuple(lower.shape)} and {tuple(upper.shape)}"
                raise ValueError(f"Invalid limits: lower and upper have the shapes {shapes}, which do not broadcast.")
            upper = upper.to(lower.device)
        if _anywhere(lower > upper):
            raise ValueError("Invalid limits: lower is above upper, so nothing can meet them.")
        return lower, upper


class Snapshot:
    """The limits of some declarations as they once stood, so that what was built from them can be kept.

    Tensors are compared by value, where they lie, since a write through `.data` or NumPy leaves no other trace.
    """

    def __init__(self, declarations: Sequence[object]) -> None:
        self._declarations = [item for item in declarations if isinstance(item, Limited)]
        self._limits = [limit.clone() if isinstance(limit, Tensor) else limit for limit in self._now()]

    def _now(self) -> list[Limit]:
        return [limit for item in self._declarations for limit in (item.lower, item.upper)]

    def is_current(self) -> bool:
        """Takes one read for each device that holds a limit."""
        by_device: dict[torch.device, list[Tensor]] = {}
        for old, new in zip(self._limits, self._now(), strict=True):
            if not (isinstance(old, Tensor) and isinstance(new, Tensor)):
                if type(old) is not type(new) or old != new:
                    return False
            elif (old.shape, old.device) != (new.shape, new.device):
                return False
            else:
                by_device.setdefault(new.device, []).append((old == new).flatten())
        return all(torch.cat(same).all() for same in by_device.values())


def _as_limit(name: str, limit: Any) -> Limit:
    if limit is None or (isinstance(limit, Real) and not isinstance(limit, bool)):
        return None if limit is None else float(limit)
    if isinstance(limit, list | tuple) or (hasattr(limit, "__array__") and not isinstance(limit, Tensor)):
        limit = torch.as_tensor(limit, dtype=torch.float64, device="cpu")
    if not isinstance(limit, Tensor) or limit.is_complex():
        raise TypeError(f"Invalid {name} limit: {limit!r} (expected a number, a real tensor or None)")
    if limit.requires_grad:
        raise ValueError(
            f"Invalid {name} limit: it requires a gradient. Detach it, or subtract it inside a Constraint's function "
            "if it is to be trained."
        )
    return limit


def _anywhere(condition: bool | Tensor) -> bool:
    return bool(condition.any()) if isinstance(condition, Tensor) else condition


def _broadcast(first: Sequence[int], second: Sequence[int]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def spread(limit: float | Tensor, shape: Sequence[int], like: Tensor, owner: str) -> Tensor:
    """Return a limit as a vector with an entry for each of `shape`, and the dtype and device of `like`."""
    if not isinstance(limit, Tensor):
        return like.new_full((math.prod(shape),), limit)
    try:
        return limit.to(like.dtype, copy=True).to(like.device).expand(tuple(shape)).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"{owner} has a limit of shape {tuple(limit.shape)}, which does not broadcast to its shape {tuple(shape)}."
        ) from None


def over_rows(declaration: object, leaves: Sequence[Leaf], like: Tensor) -> list[Limits]:
    """Return the limits of each tensor that a declaration returned."""
    if isinstance(declaration, Limited) and declaration.has_limits:
        declaration.limits()
        leaves = [leaf for leaf in leaves if leaf.size or leaf.is_complex]
    return [unchecked_rows(declaration, leaf, like) for leaf in leaves]


def unchecked_rows(declaration: object, leaf: Leaf, like: Tensor) -> Limits:
    """The limits of one tensor, without the checks that would read them from the device."""
    if not (isinstance(declaration, Limited) and declaration.has_limits):
        return Limits(*2 * [like.new_zeros(leaf.size)])
    if leaf.is_complex:
        raise TypeError(f"{label(leaf.name)} has limits and a complex value. Limit its modulus or its parts.")
    sides = ((declaration.lower, -math.inf), (declaration.upper, math.inf))
    return Limits(*(spread(none if side is None else side, leaf.shape, like, label(leaf.name)) for side, none in sides))

"""A unit for each parameter, so that a step does not depend on whether it is given in farads or in microfarads.

A parameter is measured against its own size, as with the `typx` of Dennis and Schnabel (1983). One that is zero, or so
small that nothing notices it, is measured by its effect, as with Moré's (1978) scaling by the Jacobian's columns.
The layers of a network keep the unit 1: their sizes come from the initialization, and plain distance serves them best.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.flat import FlatParameters
from sisqo_torch.state import Part, kept

_MOST_ENTRIES = 100  # a larger tensor is a field or a table, whose entries share one unit
_NOTICED = 0.01  # a move by one unit has at least this share of the effect that all the parameters have together,
_MOST_RAISE = 1e3  # unless that takes this many times the parameter's size: its effect may vanish by accident
_GROWTH = 30.0  # per step, of the unit of a parameter that starts at zero
_FADING = 0.9  # per step, of the largest size and effect so far
_HYSTERESIS = 3.0  # a smaller change of a unit is not made
_ALIKE = 30.0  # a ratio of effects
_PROBES = 3


@dataclass
class Units(Part):
    values: Tensor | None = kept(None, "parameters")  # 0 where nothing is known yet
    sizes: Tensor | None = kept(None, "parameters")
    effects: Tensor | None = kept(None, "parameters")
    slopes: Tensor | None = kept(None, "parameters")
    ceilings: Tensor | None = kept(None, "parameters")  # 0 once the size is a guide

    @property
    def scale(self) -> Tensor | None:
        """The units, or `None` if all are 1."""
        return None if self.values is None else self.values.where(self.values > 0, 1.0)

    def measure(self, linearization: Linearization, loss: Linearization | Tensor | None) -> None:
        """`loss` is its gradient, or the residuals of a sum of squares."""
        flat, layers = linearization.flat, in_layers(linearization.flat)
        if all(layers):
            return
        if isinstance(loss, Tensor):  # a parameter that has just found its best value has not lost its effect
            self.slopes = loss = _faded(self.slopes, loss.abs())
        sizes = _faded(self.sizes, pooled(flat, linearization.x.square()).sqrt_())
        effects = _relative_effects(
            linearization, loss, sizes if self.values is None else sizes.where(sizes > 0, self.values)
        )
        if self.values is None:  # what the first functions tell of the parameters at zero may make sense of the others
            known = sizes.where(sizes > 0, _reciprocal(effects))
            effects = _relative_effects(linearization, loss, known, guess=True)
        self.sizes, self.effects = sizes, (effects := _faded(self.effects, effects))
        by_effect = _reciprocal(effects)
        wanted = torch.where(sizes > 0, (_NOTICED * by_effect).maximum(sizes), by_effect)
        for pieces in zip(*(vector.split(flat.sizes) for vector in (wanted, effects, linearization.x)), strict=True):
            if 1 < len(pieces[0]) <= _MOST_ENTRIES:
                _lift_the_alike(*pieces)
        units = wanted.minimum(self._most(wanted, sizes, isinstance(loss, Tensor)))
        if self.values is not None:
            units = units.where((units > _HYSTERESIS * self.values) | (_HYSTERESIS * units < self.values), self.values)
        for piece, is_layer in zip(units.split(flat.sizes), layers, strict=True):
            if is_layer:
                piece.fill_(1)
        self.values = linearization.ranks.common(units.masked_fill_(units < torch.finfo(units.dtype).tiny ** 0.4, 0))

    def _most(self, wanted: Tensor, sizes: Tensor, by_slope: bool) -> Tensor:
        """A slope at zero may be mere rounding, as with centred data. Such a unit starts near the least, and grows."""
        most = _MOST_RAISE * sizes
        if not by_slope:
            return most.where(sizes > 0, math.inf)
        ceilings = self.ceilings
        if ceilings is None:
            ceilings = torch.where(sizes > 0, 0.0, _MOST_RAISE * wanted.where(wanted > 0, math.inf).min())
        grown = ceilings.where(wanted <= ceilings, _GROWTH * ceilings)
        self.ceilings = grown.masked_fill_((sizes > 0) & (wanted <= most), 0)
        return most.maximum(ceilings)


def in_layers(flat: FlatParameters) -> list[bool]:
    """Which tensors are a network's: two or more weights, and the vectors after each that fit one of its sides.

    A parametrized layer lists its bias first, so a vector also counts if it fits the rows of a weight just after it.
    """
    found, sides = [], torch.Size()
    for tensor, after in zip(flat.tensors, [*flat.tensors[1:], None], strict=True):
        sides = tensor.shape[:2] if tensor.ndim > 1 else sides
        is_bias = after is not None and after.ndim > 1 and after.shape[:1] == tensor.shape
        found.append(tensor.ndim > 1 or is_bias or (tensor.ndim == 1 and len(tensor) in sides))
        sides = sides if found[-1] and (tensor.ndim > 1 or len(tensor) > 1) else torch.Size()
    return found if sum(tensor.ndim > 1 for tensor in flat.tensors) > 1 else [False] * len(found)


def pooled(flat: FlatParameters, vector: Tensor) -> Tensor:
    """Give the entries that share a unit their mean. `vector` is overwritten."""
    for piece, is_layer in zip(vector.split(flat.sizes), in_layers(flat), strict=True):
        if is_layer or len(piece) > _MOST_ENTRIES:
            piece.fill_(piece.mean())
    return vector


def _lift_the_alike(units: Tensor, effects: Tensor, x: Tensor) -> None:
    """Among entries of both signs, one is small by chance. Those of like effect get at least their mean unit."""
    typical = effects.median()
    alike = (effects < _ALIKE * typical) & (_ALIKE * effects > typical) & ((x.min() < 0) == (x.max() > 0))
    units.copy_(torch.where(alike, units.maximum((units * alike).sum() / alike.sum()), units))


def _relative_effects(
    linearization: Linearization, loss: Linearization | Tensor | None, sizes: Tensor, guess: bool = False
) -> Tensor:
    """How fast each parameter changes the loss and the rows, each over what a move by `sizes` does to it.

    With `guess`, a loss that no such move changes counts too, in a scale that the steps will have to find.
    """
    generator = torch.Generator(sizes.device).manual_seed(linearization.seed)

    def draws(like: Tensor) -> Tensor:
        return like.new_empty(_PROBES, len(like)).normal_(std=_PROBES**-0.5, generator=generator)

    def of_rows(rows: Linearization, weights: Tensor) -> Tensor:
        return torch.stack([rows.transpose(w) for w in draws(weights).mul_(weights)]).square_().sum(0)

    moves, squares, of_limits = draws(sizes).mul_(sizes), torch.zeros_like(sizes), torch.zeros_like(sizes)
    if linearization.row_count:
        spans = torch.stack([linearization.c, *map(linearization.apply, moves)]).norm(dim=0)
        if (limits := linearization.limits) is None:
            squares += of_rows(linearization, _reciprocal(spans))
        else:  # the way to a limit is a length too
            gaps = torch.minimum(limits.upper - linearization.values, linearization.values - limits.lower)
            weights = _reciprocal(spans.maximum(gaps.abs()))
            squares += of_rows(linearization, weights * limits.equal)
            of_limits = of_rows(linearization, weights * ~limits.equal)
    if isinstance(loss, Linearization):
        span = loss.ranks.total(torch.stack([loss.c, *map(loss.apply, moves)]).square().sum()).sqrt()
        squares += of_rows(loss, _reciprocal(span).expand_as(loss.c))
    elif loss is not None:
        span = (loss * sizes).norm()
        span = span.where(span > 0, loss.norm() if guess else 0.0)
        squares += (loss * _reciprocal(span)).square_()
    squares = squares.where(squares > 0, of_limits)  # a parameter that rests on a limit at zero is not small by nature
    return pooled(linearization.flat, squares.nan_to_num_(0.0, 0.0)).sqrt_()


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, values.reciprocal(), 0.0)


def _faded(old: Tensor | None, new: Tensor) -> Tensor:
    return new if old is None else new.maximum(_FADING * old)

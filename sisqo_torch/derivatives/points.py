"""Takes J in factors from a graph of linear layers whose rows each depend on few points."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.chain import Chain
from sisqo_torch.derivatives.factors import Derived, Factors, Outer, Plain
from sisqo_torch.derivatives.layers import Layers
from sisqo_torch.derivatives.ownership import Colour, find_colours, misfits, random_powers
from sisqo_torch.flat import FlatParameters

ROWS_PER_COLOUR = 8  # a colour takes two passes; with fewer rows than this, one batched pass for each row is cheaper
_MOST_OTHER_ENTRIES = 32  # outside linear layers, such as an equation's coefficients: each costs a product
_MOST_PADDING = 8  # rows are padded to equally many terms, which one that sums over all the points would blow up


class NoStructure(Exception):
    """The message says why J does not come in factors."""


class Structure(NamedTuple):
    """What is found once, and holds for as long as the graph has the same layers and routes its points alike."""

    signature: list[object]
    colours: list[Colour]
    terms: dict[int, Tensor]  # for each source and row, its points among those of all the layers and colours
    unproven: list[int]  # the parameters whose part of Jᵀw has been zero whenever it was compared


class PointGraph:
    def __init__(self, rows: Tensor, flat: FlatParameters, seed: int, derives: bool = True) -> None:
        """`derives` is as for `Layers`."""
        self._rows, self._flat, self._seed = rows, flat, seed
        if not flat.uniform or rows.grad_fn is None:
            raise NoStructure("the parameters are complex or of several dtypes, or are the value itself")
        self._found = Layers(rows, flat.tensors, derives)
        if not self._found.uses or sum(flat.sizes[other] for other in self._found.others) > _MOST_OTHER_ENTRIES:
            raise NoStructure("it uses parameters outside linear layers")
        self._signature: list[object] = [len(rows), flat.sizes, flat.device, flat.dtype, *self._found.others]
        self._signature += [(*use[:2], use.operand, self._found.layers[use.layer].points) for use in self._found.uses]

    def factored(self, known: Structure | None, doubts: list[Tensor] | None = None) -> tuple[Factors, Structure]:
        """Return J, checked. `known` is tried first.

        Given `doubts`, it is taken on trust, and they gain a flag that is set if it no longer holds.
        """
        fits = known is not None and known.signature == self._signature
        if known is None or not (fits and (factors := self._factors(known, None if known.unproven else doubts))):
            factors = self._factors(known := self._structure())
        if factors is None:
            raise NoStructure("its rows by points disagree with Jᵀw")
        return factors, known._replace(unproven=self._compared(factors, known.unproven)) if known.unproven else known

    def _cotangents(self, w: Tensor) -> list[Tensor]:
        layers = self._found.layers
        return list(torch.autograd.grad(self._rows, [layer.output for layer in layers], w, retain_graph=True))

    def _sizes(self, cotangents: list[Tensor]) -> Tensor:
        pairs = zip(self._found.layers, cotangents, strict=True)
        return torch.cat([layer.by_point(cotangent).abs().sum(1) for layer, cotangent in pairs])

    def _structure(self) -> Structure:
        like = self._rows.detach()
        most = len(like) // ROWS_PER_COLOUR
        colours = find_colours(lambda w: self._sizes(self._cotangents(w)), like, self._seed, most)
        if colours is None:
            raise NoStructure("its rows are coupled, as by BatchNorm or a mean over the points")
        counts = [layer.points for layer in self._found.layers]
        owners: dict[int, list[Tensor]] = {}
        for colour in colours:
            by_layer = colour.owners.split_with_sizes(counts)
            for use in self._found.uses:
                owners.setdefault(use.source, []).append(by_layer[use.layer])
        terms = {parameter: _by_row(torch.cat(pieces), len(like)) for parameter, pieces in owners.items()}
        return Structure(self._signature, colours, terms, list(range(len(self._flat.tensors))))

    def _factors(self, structure: Structure, doubts: list[Tensor] | None = None) -> Factors | None:
        """Return `None` unless every point still feeds the row that `structure` says, and no other."""
        powers, faults = random_powers(self._rows, self._seed), []
        sides: dict[int, tuple[list[Tensor], list[Tensor]]] = {parameter: ([], []) for parameter in structure.terms}
        for mask, owners in structure.colours:
            scaled, cotangents = self._sizes(self._cotangents(mask * powers)), self._cotangents(mask)
            if len(scaled) != len(owners):
                return None
            faults.append(misfits(self._sizes(cotangents), scaled, owners, powers))
            for use in self._found.uses:
                own = use.cotangents(self._found.layers[use.layer], cotangents[use.layer])
                sides[use.source][not use.cotangent_first].append(own)
                if use.inputs is not None:
                    sides[use.source][use.cotangent_first].append(use.inputs)
        is_faulty = (torch.cat(faults) if len(faults) > 1 else faults[0]).any()
        if doubts is not None:
            doubts.append(is_faulty)
        elif is_faulty:
            return None
        starts = [0, *itertools.accumulate(self._flat.sizes)]
        parts: list[Plain | Outer] = [*self._other_columns(starts)]
        derived, tensors = [], self._flat.tensors
        for source, terms in structure.terms.items():
            (left, right), start = sides.pop(source), starts[source] if source < len(tensors) else 0
            if right and len(right) != len(left):
                raise NoStructure("it uses one tensor both as a weight and entry by entry")
            gathered = _gathered(left, terms)
            part = Outer(start, gathered, _gathered(right, terms)) if right else Plain(start, gathered.sum(1))
            if source < len(tensors):
                parts.append(part)
            elif behind := self._found.reached_from(edge := self._found.derived[source - len(tensors)]):
                derived.append(Derived(part, Chain(edge, [tensors[i] for i in behind], [starts[i] for i in behind])))
        return Factors((len(self._rows), self._flat.size), parts, tuple(derived))

    def _other_columns(self, starts: list[int]) -> list[Plain]:
        """Take them as derivatives of w ↦ Jᵀw. Only the part of the graph that leads to their parameters runs."""
        others = [other for other in self._found.others if self._flat.sizes[other]]
        if not others:
            return []
        w = torch.zeros_like(self._rows, requires_grad=True)
        with torch.enable_grad():
            parts = torch.autograd.grad(self._rows, [self._flat.tensors[i] for i in others], w, create_graph=True)
            columns = [[torch.autograd.grad(entry, w, retain_graph=True)[0] for entry in p.flatten()] for p in parts]
        return [Plain(starts[other], torch.stack(found, 1)) for other, found in zip(others, columns, strict=True)]

    def _compared(self, factors: Factors, unproven: list[int]) -> list[int]:
        """Compare with autograd's Jᵀw, parameter by parameter. A part that cancels out is judged by the whole.

        Return those of `unproven` for which that showed nothing, as behind a layer that starts at zero.
        """
        w = torch.arange(1, len(self._rows) + 1, dtype=self._rows.dtype, device=self._rows.device).sin_()
        parts = torch.autograd.grad(self._rows, self._flat.tensors, w, retain_graph=True, allow_unused=True)
        exact, sizes, eps = self._flat.flatten(parts), self._flat.sizes, self._flat.eps
        pairs = zip((factors.transpose(w) - exact).split_with_sizes(sizes), exact.split_with_sizes(sizes), strict=True)
        excesses = torch.stack([error.norm() - eps**0.5 * part.norm() for error, part in pairs])
        if not excesses.max() <= 100 * eps * exact.norm():
            raise NoStructure("its rows by points disagree with Jᵀw")
        # The bias of a last layer has no part in a derivative's rows, and never will.
        shown = torch.stack([part.any() for part in exact.split_with_sizes(sizes)]).tolist()
        return [i for i in unproven if not shown[i] and parts[i] is not None and self._flat.tensors[i].ndim > 1]


def _by_row(owners: Tensor, row_count: int) -> Tensor:
    """List each row's points. Short lists are padded with the position after the last point."""
    live = (owners >= 0).nonzero()[:, 0]
    rows, order = owners[live].sort(stable=True)
    places = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    width = int(places.max()) + 1 if len(rows) else 1
    if width * row_count > _MOST_PADDING * max(len(rows), row_count):
        raise NoStructure("some of its rows depend on far more points than the rest")
    return owners.new_full((row_count, width), len(owners)).index_put_((rows, places), live[order])


def _gathered(pieces: list[Tensor], terms: Tensor) -> Tensor:
    return torch.embedding(torch.cat([*pieces, pieces[0].new_zeros(1, pieces[0].shape[1])]), terms)

"""Fixed constraints through plain autograd: their values, and products Jᵀw with the parameters that they reach."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.constraints.limits import Limits, unchecked_rows
from sisqo_torch.constraints.structure import Leaf, join, take_apart
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.pullback import independence_error


class Graph:
    """The functions at the parameters' present values. Its products serve until those change."""

    def __init__(
        self, functions: Sequence[ConstraintFunction], parameters: Sequence[Tensor], random: RandomState, like: Tensor
    ) -> None:
        self._functions, self.parameters, self._random, self._like = functions, parameters, random, like
        self._owners: list[ConstraintFunction] = []
        self.nesting: dict[str, Any] = {}
        found: list[tuple[Leaf, Tensor]] = []
        with self._mixing_shards(), torch.enable_grad():
            for function in functions:
                with function.named:
                    result = function.isolated(random, function.evaluate)
                self.nesting[function.name] = take_apart(result, function.name, found)
                self._owners += [function] * (len(found) - len(self._owners))
            self._rows = [join([space.whole(tensor)], like) for _, tensor in found]
        self.leaves = tuple(leaf for leaf, _ in found)
        self.sizes = [leaf.size for leaf in self.leaves]
        self.values = torch.cat([rows.detach() for rows in self._rows] or [like.new_zeros(0)])
        for leaf, rows in zip(self.leaves, self._rows, strict=True):
            if leaf.size and not rows.requires_grad:
                raise independence_error(leaf.name)

    @contextmanager
    def _mixing_shards(self) -> Iterator[None]:
        """Let a function combine sharded weights with plain tensors, such as an identity matrix."""
        with ExitStack() as stack:
            if any(map(space.is_sharded, self.parameters)):
                from torch.distributed.tensor.experimental import implicit_replication  # slow to import

                stack.enter_context(implicit_replication())
            yield

    def again(self, parameters: Sequence[Tensor]) -> "Graph":
        """Evaluate with the same random draws."""
        graph = Graph(self._functions, parameters, self._random, self._like)
        if graph.leaves != self.leaves:
            raise ValueError("A constraint changed its shape within one step. Its size may change between steps only.")
        return graph

    def release(self) -> None:
        """Free what autograd saved, if no product is wanted."""
        self._rows.clear()

    def limits(self) -> Limits | None:
        """`None` if all rows must be zero."""
        if not any(getattr(function.declaration, "has_limits", False) for function in self._functions):
            return None
        pairs = zip(self._owners, self.leaves, strict=True)
        found = [unchecked_rows(owner.declaration, leaf, self._like) for owner, leaf in pairs]
        return Limits(*(torch.cat(side) for side in zip(*found, strict=True)))

    def transpose(self, w: Tensor, leaf: int | None = None, keep: bool = False) -> list[Tensor | None]:
        """Return Jᵀw, or the share of one leaf, with `None` for each parameter that is not reached."""
        chosen = [
            (rows, piece)
            for index, (rows, piece) in enumerate(zip(self._rows, w.split(self.sizes), strict=True))
            if len(piece) and leaf in (None, index)
        ]
        if not (chosen and self.parameters):
            return [None] * len(self.parameters)
        outputs, pieces = zip(*chosen, strict=True)
        with self._mixing_shards(), self._functions[0].backward_shield():
            parts = torch.autograd.grad(outputs, self.parameters, pieces, retain_graph=keep, allow_unused=True)
        return [
            None if part is None else space.laid_out_like(parameter, part)
            for parameter, part in zip(self.parameters, parts, strict=True)
        ]

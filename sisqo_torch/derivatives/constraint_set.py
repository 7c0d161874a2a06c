"""All the constraints of a problem, as they last from step to step."""

from collections.abc import Sequence

from torch import Tensor

from sisqo_torch.constraints.bounds import BoundSet
from sisqo_torch.constraints.declarations import Bounds, Constraints, Declared
from sisqo_torch.constraints.limits import Limits, Snapshot, over_rows
from sisqo_torch.constraints.structure import Leaf
from sisqo_torch.derivatives.function import ConstraintFunction


class ConstraintSet:
    """The user's constraints, each with what has been learnt about differentiating it."""

    def __init__(self, constraints: Constraints) -> None:
        self.declared = declared = Declared(constraints)
        named = list(zip(declared.names, declared.items, strict=True))
        self.functions = [ConstraintFunction(name, item) for name, item in named if not isinstance(item, Bounds)]
        self.expected = [function for function in self.functions if function.batches is not None]
        self.bounds = BoundSet({name: item for name, item in named if isinstance(item, Bounds)})
        self._laid_out: tuple[object, Snapshot, list[Limits]] | None = None

    def limits_over(self, leaves: Sequence[tuple[Leaf, ...]], like: Tensor) -> list[Limits]:
        """Return those of each tensor, given the ones that each function returned. They are kept while they hold."""
        layout, declarations = (leaves, like.device, like.dtype), [function.declaration for function in self.functions]
        if self._laid_out is None or self._laid_out[0] != layout or not self._laid_out[1].is_current():
            found = [pair for each in zip(declarations, leaves, strict=True) for pair in over_rows(*each, like)]
            self._laid_out = layout, Snapshot(declarations), found
        return self._laid_out[2]

    @property
    def has_limits(self) -> bool:
        return any(getattr(item, "has_limits", False) is True for item in self.declared.items)

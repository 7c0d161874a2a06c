"""Jᵀw from a graph that plain autograd recorded."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from sisqo_torch import internals
from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.flat import FlatParameters, as_real
from sisqo_torch.linalg.system import Operator


class AutogradPullback:
    """Only the first product looks at each parameter's part; later ones join the parts in one call."""

    def __init__(self, rows: Tensor, function: ConstraintFunction, flat: FlatParameters) -> None:
        self._rows, self._function, self._flat = rows, function, flat
        self._zeros: dict[int, Tensor] | None = None  # for the parameters that the rows do not depend on
        self._plain = False

    def _parts(self, w: Tensor, keep_graph: bool) -> list[Any]:
        with self._function.backward_shield():
            return list(
                torch.autograd.grad(
                    self._rows, self._flat.tensors, w, retain_graph=True, create_graph=keep_graph, allow_unused=True
                )
            )

    def batchable(self, w: Tensor) -> Tensor:
        """Jᵀw in operations that `vmap` can batch."""
        return self._flat.concatenate(self._parts(w, False))

    def transposed(self, origin: Tensor) -> Operator:
        """Return v ↦ Jv, as the derivative of w ↦ Jᵀw at `origin`. Parameters that the rows miss cost nothing."""
        with torch.enable_grad():
            parts = [
                part.to_dense() if part is not None and part.is_sparse else part for part in self._parts(origin, True)
            ]
        reached = [index for index, part in enumerate(parts) if part is not None and part.requires_grad]
        if not reached:
            raise RuntimeError("its gradient does not depend on the cotangent")
        edges, flat = [get_gradient_edge(parts[index]) for index in reached], self._flat

        def apply(v: Tensor) -> Tensor:
            pieces = flat.split(v) if flat.uniform else flat.unflatten(v)
            return torch.autograd.grad(edges, origin, [pieces[index] for index in reached], retain_graph=True)[0]

        return apply

    def add_to(self, total: Tensor, w: Tensor) -> None:
        """Add Jᵀw to the stretches of `total` that the rows reach."""
        pairs = [
            pair for pair in zip(self._flat.split(total), self._parts(w, False), strict=True) if pair[1] is not None
        ]
        if not pairs:
            raise independence_error(self._function.name)
        for stretch, part in pairs:
            stretch.add_(as_real(part))

    def __call__(self, w: Tensor, keep_graph: bool) -> Tensor:
        tensors, parts = self._flat.tensors, self._parts(w, keep_graph)
        if self._zeros is None:
            unused = [index for index, part in enumerate(parts) if part is None]
            if len(unused) == len(parts):
                raise independence_error(self._function.name)
            self._zeros = {index: tensors[index].new_zeros(()).expand_as(tensors[index]) for index in unused}
            self._plain = self._flat.uniform and not any(part is not None and part.is_sparse for part in parts)
        for index, zeros in self._zeros.items():
            parts[index] = zeros
        return internals.flatten(parts) if self._plain else self._flat.flatten(parts)


def independence_error(name: str) -> ValueError:
    return ValueError(
        f"{label(name)} does not depend on any trainable parameter of this optimizer: its value is constant or "
        "detached. Look for .detach(), torch.no_grad(), frozen parameters, torch.cond (write a Python if or "
        "torch.where), or a function that closes over another "
        "copy of the model (deepcopy does not copy closures; use Constraint(fn, model))."
    )

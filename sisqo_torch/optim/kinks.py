"""Refuses a limit on an L1, total-variation or max norm once the steps keep crossing its kinks.

A linearization knows only the facet that it stands on. Such steps leave the limit violated, or stall short of the best
point on it. A limit that is idle, or that holds on one facet, is let be.
"""

import torch
from torch import Tensor

from sisqo_torch import internals
from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.optim.diagnosis import Row
from sisqo_torch.report import Report
from sisqo_torch.state import Kept, Part

_INTERVAL, _CROSSINGS = 4, 8  # steps between probes, and probes that must find a kink
_UNMET = 5e-3  # of the row's value
_SUMS = ("Sum", "Mean")
_EXTREMA = ("Max", "Min", "Amax", "Amin")
_PASSING = (*_SUMS, "Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Cat", "Stack", "View", "Unsqueeze", "Select", "ToCopy")


class Kinks(Part):
    crossings = Kept("kink_crossings", 0, "rows")

    def watch(self, here: Linearization, y: Tensor, step: Tensor | None, report: Report, converges: bool) -> None:
        """`converges` says that the method is to reach the optimum itself, and not just its neighbourhood."""
        if not report.active_rows or report.step % _INTERVAL:
            return
        with here.ranks.together():
            blocks = [(block, rows) for block, rows in here.spans() if isinstance(block, Block) and _is_a_norm(block)]
            names = [
                block.function.name
                for block, rows in blocks
                if _is_crossed(block, y[rows], here.c[rows], step, converges)
                or (report.outcome == "blocked" and y[rows].any())
            ]
        self.crossings = self.crossings + 1 if here.ranks.agree(bool(names))[0] else max(self.crossings - 1, 0)
        if self.crossings >= _CROSSINGS:
            raise ValueError(
                f"{label(names[0] if names else '')} limits a sum or a maximum of absolute values, and the steps keep "
                "crossing its kinks, where it cannot be linearized. Rewrite it with smooth rows. For a max norm, limit "
                "each entry: Constraint(lambda: z, lower=-r, upper=r). For an L1 or total-variation norm of z, add a "
                "parameter t of z's shape, and limit z - t and -z - t to at most 0 and t.sum() to at most r."
            )


def _is_crossed(block: Block, y: Tensor, c: Tensor, step: Tensor | None, converges: bool) -> bool:
    index = int(y.abs().argmax())
    if step is None or not y[index] or not (converges or c[index].abs() > _UNMET * block.c[index].abs()):
        return False
    return Row(block, c, slice(index, index + 1), step).turns


def _is_a_norm(block: Block) -> bool:
    """Whether its graph ends in a maximum, or in a sum of absolute values, but for linear operations."""
    function = block.function
    if function.is_piecewise_norm is None:
        pending, seen, function.is_piecewise_norm = [(block.walkable().grad_fn, False)], set(), False
        while pending and not function.is_piecewise_norm:
            node, is_summed = item = pending.pop()
            if node is None or item in seen:
                continue
            seen.add(item)
            kind = node.name().partition("Backward")[0]
            is_norm = kind.endswith("Norm") and internals.norm_order(node) in (1, torch.inf)
            function.is_piecewise_norm = is_norm or kind in _EXTREMA or (is_summed and kind == "Abs")
            if kind in _PASSING:
                pending += [(child, is_summed or kind in _SUMS) for child, _ in node.next_functions]
    return function.is_piecewise_norm

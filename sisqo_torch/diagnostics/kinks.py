"""Refuses a limit on an L1, total-variation or max norm once the steps keep crossing its kinks.

A linearization knows only the facet that it stands on. Such steps leave the limit violated, or stall short of the best
point on it. A limit that is idle, or that holds on one facet, is let be.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.diagnostics.report import Report
from sisqo_torch.state import Part, kept


@dataclass
class Kinks(Part):
    INTERVAL, CROSSINGS = 4, 8  # steps between looks, and looks that must find a kink
    UNMET = 5e-3  # of the row's value
    TURN = 0.3  # the change of its gradient over one step, relative to its length

    crossings: int = kept(0, "rows")

    def watch(
        self, linearization: Linearization, y: Tensor, step: Tensor | None, report: Report, converges: bool
    ) -> None:
        """`converges` says that the method is to reach the optimum itself, and not just its neighbourhood."""
        if not report.active_rows or report.step % self.INTERVAL:
            return
        with linearization.ranks.together():
            norms = [
                (b, rows) for b, rows in linearization.spans() if isinstance(b, Block) and b.shape().is_piecewise_norm
            ]
            names = [
                block.function.name
                for block, rows in norms
                if y[rows].any()
                and (
                    report.outcome == "blocked"
                    or self._is_crossed(block, y[rows], linearization.c[rows], step, converges)
                )
            ]
        self.crossings = self.crossings + 1 if linearization.ranks.agree(bool(names))[0] else max(self.crossings - 1, 0)
        if self.crossings >= self.CROSSINGS:
            raise ValueError(
                f"{label(names[0] if names else '')} limits a sum or a maximum of absolute values, and the steps keep "
                "crossing its kinks, where it cannot be linearized. Rewrite it with smooth rows. For a max norm, limit "
                "each entry: Constraint(lambda: z, lower=-r, upper=r). For an L1 or total-variation norm of z, add a "
                "parameter t of z's shape, and limit z - t and -z - t to at most 0 and t.sum() to at most r."
            )

    def _is_crossed(self, block: Block, y: Tensor, c: Tensor, step: Tensor | None, converges: bool) -> bool:
        index, unit = int(y.abs().argmax()), torch.zeros_like(block.c)
        if step is None or not c[index] or not (converges or c[index].abs() > self.UNMET * block.c[index].abs()):
            return False
        unit[index] = 1
        before = block.transpose(unit).clone()
        with block.moved_to(block.x + step) as there:
            return bool(before.dist(there.transpose(unit)) > self.TURN * before.norm() > 0)

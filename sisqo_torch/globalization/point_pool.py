"""Chooses the points of a `Collocation`: which by importance sampling, and how many by the noise in the steps.

The pool is a plain sample, whose oldest points make way for new ones at each step. Each is scored once, by its residual
before any step has seen it, so a feature stays covered for as long as fresh points there are fitted worse than the
rest. The scores mix an even share with the residual's size and its square (Hesterberg, 1995; Wu et al., 2023).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.constraints.collocation import Collocation
from sisqo_torch.constraints.structure import CLOSURE, Leaf, label, take_apart
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.flat import as_real
from sisqo_torch.linalg.sampling import systematic_sample
from sisqo_torch.ranks import Ranks
from sisqo_torch.state import Part, kept

_SEED = 0xC0110C


@dataclass
class PointPool(Part):
    FIRST_ROWS, GROWTH = 256, 1.4
    FRESH, LIFETIME = 3, 16  # points that join the pool at each step, for each one in a batch, and steps that they stay
    PATIENCE = 1.6  # the span of `Averaging` at which more points take its place
    CHANGED = 5.0  # standard errors
    SETTLED = 3.0  # the constraints' weight from which that may happen

    points: Tensor | None = kept(None, "dtype")
    scores: Tensor | None = kept(None, "dtype")
    count: int = 0  # of a batch's points
    widths: tuple[int, ...] = ()  # for each tensor of residuals, its values at one point,
    points_last: tuple[bool, ...] = ()  # and whether the points are its fastest index

    def batch(
        self, collocation: Collocation, function: ConstraintFunction, linearization: Linearization, ranks: Ranks
    ) -> Callable[[], Tensor]:
        """Refresh the pool, and return a closure for this rank's part of a batch, weighted to keep the loss.

        `function` keeps the evaluations from leaving a trace, and `ranks` are those that share the residuals.
        """
        device, seed = (
            linearization.x.device,
            _SEED + linearization.seed + (linearization.stream << 32) + linearization.stream,
        )
        random = RandomState(device, seed * ranks.size + ranks.rank)
        with ranks.together(), function.named:
            if self.points is None:
                function.isolated(random, lambda: self._find_layout(collocation))
                self.count = self.count or max(math.ceil(self.FIRST_ROWS / sum(self.widths)), ranks.size)
            share = math.ceil(self.FRESH * self.count / ranks.size)
            points, squares = function.isolated(random, lambda: self._scored(collocation, share))
        # Every rank keeps the whole pool, so that any one's checkpoint holds it.
        points, squares = ranks.stacked(points), ranks.stacked(squares.to(linearization.x))
        if self._is_from_elsewhere(points, ranks):
            self.points = self.scores = None
        self._add(points, squares)
        assert self.points is not None and self.scores is not None
        chosen, weights = systematic_sample(self.scores, self.count, torch.Generator(device).manual_seed(seed))
        own, scale = slice(ranks.rank, None, ranks.size), math.sqrt(self.count / len(self.points))
        points, weights = self.points[ranks.share(chosen)[own].to(self.points.device)], weights[own, None] * scale
        return lambda: self._by_point(collocation, points) * weights

    def _scored(self, collocation: Collocation, count: int) -> tuple[Tensor, Tensor]:
        """Draw points, and return them with their squared residuals, which are taken a batch at a time."""
        points = collocation.draw(count)
        parts = [self._by_point(collocation, part).detach().square().sum(1) for part in points.split(self.count)]
        return points, torch.cat(parts)

    def _is_from_elsewhere(self, fresh: Tensor, ranks: Ranks) -> bool:
        """Whether the sampler has changed, as for a new time window: a two-sample test of the first two moments."""
        if self.points is None or self.points.shape[1:] != fresh.shape[1:]:
            return True
        pair = [as_real(each.to(fresh.device)).reshape(len(each), -1).to(self.scores) for each in (self.points, fresh)]
        pair = [each - pair[1].mean(0) for each in pair]
        (old_variance, old), (variance, new) = (torch.var_mean(torch.cat([x, x * x], 1), 0) for x in pair)
        error = ((old_variance + variance) / len(fresh)).sqrt_()
        return bool(ranks.read(maxima=[((old - new).abs() > self.CHANGED * error).any().to(old)])[0])

    def _add(self, points: Tensor, squares: Tensor) -> None:
        """A score is relative to its own draw, since all residuals fall as the run goes on."""
        squares = squares.nan_to_num(0.0, 0.0)
        sizes = squares.sqrt()
        scores = (sizes / sizes.mean() + squares / squares.mean()).nan_to_num_(0.0).add_(1)
        if self.points is not None and self.scores is not None:
            most = self.LIFETIME * len(points)
            points = torch.cat([self.points.to(points.device), points])[-most:]
            scores = torch.cat([self.scores, scores])[-most:]
        self.points, self.scores = points, scores

    def _tensors(self, collocation: Collocation, points: Tensor) -> list[Tensor]:
        found: list[tuple[Leaf, Tensor]] = []
        take_apart(collocation.residual(points.clone()), CLOSURE, found)
        for leaf, tensor in found:
            if not tensor.ndim or tensor.numel() % len(points):
                raise ValueError(
                    f"{label(leaf.name)} returned the shape {leaf.shape} for {len(points)} points. The residual of a "
                    "Collocation must return equally many values for each point, and not their mean."
                )
        return [tensor for _, tensor in found]

    def _by_point(self, collocation: Collocation, points: Tensor) -> Tensor:
        """Return a row of residuals for each point."""
        if _widths(tensors := self._tensors(collocation, points), len(points)) != self.widths:  # other equations
            self._find_layout(collocation)
        columns = [
            as_real(tensor.reshape(-1, len(points)).T if is_last else tensor).reshape(len(points), -1)
            for tensor, is_last in zip(tensors, self.points_last, strict=True)
        ]
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)

    def _find_layout(self, collocation: Collocation) -> None:
        """Equations may be stacked or concatenated either way. Rolling the points shows which."""
        points = collocation.draw(count := 7)
        plain, rolled = (self._tensors(collocation, each) for each in (points, points.roll(1, 0)))
        self.points_last = tuple(
            bool(
                b.reshape(-1, count).dist(a.reshape(-1, count).roll(1, 1))
                < b.reshape(count, -1).dist(a.reshape(count, -1).roll(1, 0))
            )
            for a, b in zip(plain, rolled, strict=True)
        )
        self.widths = _widths(plain, count)
        if not sum(self.widths):
            raise ValueError("The closure returned no residuals.")

    def learn(self, span: float, most_rows: int) -> bool:
        """Return whether the batches have grown, which is done in place of averaging steps over a longer `span`."""
        count = min(math.ceil(self.GROWTH * self.count), most_rows // sum(self.widths))
        if has_grown := span > self.PATIENCE and count > self.count:
            self.count = count
        return has_grown


def _widths(tensors: list[Tensor], points: int) -> tuple[int, ...]:
    return tuple(as_real(tensor).numel() // points for tensor in tensors)

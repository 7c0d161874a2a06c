"""Values and Jacobians of an `ExpectedConstraint` on its batches, pooled over the ranks."""

import torch
from torch import Tensor

from sisqo_torch.constraints.batches import size_of
from sisqo_torch.constraints.filters import Mean, Sample
from sisqo_torch.constraints.structure import Leaf, label
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.check import check_derivatives
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import Ranks

MOST_MISSES = 500  # batches in a row; a group that is rarer than this cannot be followed
_MULTIPLIER, _MODULUS = 0x9E3779B1, 2**63


class Sampler:
    """Draws at `x`, with random numbers that follow from `seed` and leave the caller's stream alone."""

    block: Block  # the last batch

    def __init__(
        self, function: ConstraintFunction, flat: FlatParameters, x: Tensor, ranks: Ranks, seed: int, check: bool
    ) -> None:
        self.function, self.flat, self.x, self.ranks, self._check = function, flat, x, ranks, check
        self._seed = seed * ranks.size + ranks.rank

    def at(self, x: Tensor) -> "Sampler":
        """Go on at `x`, which the parameters hold."""
        self.x = x
        return self

    def _random(self) -> RandomState:
        self._seed = (self._seed * _MULTIPLIER + 1) % _MODULUS
        return RandomState(self.flat.device, self._seed ^ self._seed >> 32)

    def draw(self, earlier: Tensor | None = None, differentiate: bool = True) -> Sample:
        function = self.function
        with self.ranks.together(), function.named:
            assert function.batches is not None
            with self._random():
                function.batch = function.batches.draw(self.flat.device)
            self.block = block = Block(function, self.flat, self.x, self._random())
            self._check_shapes(block.leaves)
            if self._check and not function.checked:
                function.checked = check_derivatives(block)
            change = torch.zeros_like(block.c) if earlier is None else block.c - block.value_at(earlier)
            jacobian = block.dense() if differentiate else block.c.new_zeros(len(block.c), 0)
            size = float(size_of(function.batch))
        self._refuse_infinite(block.c)
        weight, row_weight = (size * (z.isfinite()).to(z.dtype) for z in (block.c + change, block.c + jacobian.sum(1)))
        rows = torch.stack([weight, block.c * weight, change * weight, row_weight]).nan_to_num_(0.0, 0.0, 0.0)
        jacobian = (jacobian * row_weight[:, None]).nan_to_num_(0.0, 0.0, 0.0)
        return Sample._make([*self.ranks.pooled(rows), self.ranks.pooled(jacobian)])

    def _refuse_infinite(self, values: Tensor) -> None:
        """NaN marks a group that is absent, but a batch that overflows is the very one that the mean must count."""

        def check(any_infinite: float) -> None:
            if any_infinite:
                raise ValueError(
                    f"{label(self.function.name)} is infinite on a batch, so it has no mean to limit. Write it so that "
                    "it cannot overflow, as with logsumexp, and return NaN for a group that is absent."
                )

        self.ranks.request(maxima=[values.isinf().any()], check=check)

    def _check_shapes(self, leaves: tuple[Leaf, ...]) -> None:
        function, shapes = self.function, [leaf.shape for leaf in leaves]
        if shapes != (function.shapes or shapes) or not any(leaf.size for leaf in leaves):
            raise ValueError(
                f"{label(function.name)} returned the shapes {shapes}, after {function.shapes or 'nothing'}. It must "
                "return the batch's means, with the same shapes for every batch, and NaN for a group that is absent."
            )
        function.shapes = shapes

    def mean(self, batches: int, differentiated: int) -> Mean:
        """Average that many, and more until every row has two values and a gradient."""
        samples, jacobian, count = [], self.x.new_zeros(()), 0
        while True:
            sample = self.draw(differentiate=(differentiate := not differentiated <= count < batches))
            jacobian, count = jacobian + sample.jacobian if differentiate else jacobian, count + 1
            samples.append(torch.stack([sample.weight, sample.value, sample.jacobian_weight * differentiate]))
            if count >= batches:
                weights, values, row_weights = torch.stack(samples, 1)
                seen = (weights > 0).sum(0)
                lacking = self.ranks.read(maxima=[(seen < 2).sum(), (row_weights.sum(0) == 0).sum()])
                if not any(lacking):
                    break
                if count >= batches + MOST_MISSES:
                    raise never_finite(self.function.name, derivative=not lacking[0])
        weight = weights.sum(0)
        value = values.sum(0) / weight
        variance = (values - weights * value).square().sum(0) / weight.square() * seen / (seen - 1)
        return Mean(value, variance, weight, weights.max(), jacobian / row_weights.sum(0)[:, None])

    def estimate(self, batches: int, differentiated: int) -> "EstimatedBlock":
        mean = self.mean(batches, differentiated)
        return EstimatedBlock(self.block, self.x, mean.value, mean.variance, mean.jacobian)


def never_finite(name: str, derivative: bool) -> ValueError:
    return ValueError(
        f"{label(name)} has a row whose {'derivative' if derivative else 'value'} is not finite (NaN or inf) on "
        f"{MOST_MISSES} batches in a row. If a group is that rare, draw larger batches, or batches of that group."
    )


class EstimatedBlock:
    """Stands where a `Block` does, with estimates of a mean and of its Jacobian, and is linear."""

    def __init__(self, sample: Block, x: Tensor, c: Tensor, variance: Tensor, jacobian: Tensor) -> None:
        self.function, self.leaves, self.nesting, self.eps = sample.function, sample.leaves, sample.nesting, sample.eps
        self.sample, self._x, self.c, self.variance, self.jacobian = sample, x, c, variance, jacobian
        self.batch_error: Tensor | None = None  # the last batch's Jacobian less the estimate

    def apply(self, v: Tensor) -> Tensor:
        return self.jacobian @ v

    def transpose(self, w: Tensor) -> Tensor:
        return w @ self.jacobian

    def dense(self, chosen: Tensor | None = None) -> Tensor:
        return self.jacobian.clone() if chosen is None else self.jacobian[chosen]

    def factors(self) -> None:
        return None

    def value_at(self, point: Tensor) -> Tensor:
        return torch.addmv(self.c, self.jacobian, point - self._x)

    def moved(self, point: Tensor, ranks: Ranks | None) -> "EstimatedBlock":
        """At `point`, which the parameters hold. With `ranks`, J changes as it does on their last batches."""
        jacobian = self.jacobian
        if ranks is not None:
            with ranks.together(), self.sample.flat.visiting(self._x, point):
                near = self.sample.dense()
                with self.sample.moved_to(point) as there:
                    change = (there.dense() - near).nan_to_num_(0.0, 0.0, 0.0)
            jacobian = torch.add(jacobian, ranks.pooled(change), alpha=1 / ranks.size)
        return EstimatedBlock(self.sample, point, self.value_at(point), self.variance, jacobian)

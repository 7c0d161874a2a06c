"""Estimates of a mean and of its Jacobian, from one batch for each step.

The value has a Kalman filter. Its prediction is the change that the last step made on the new batch, as in STORM
(Cutkosky and Orabona, 2019), so it does not lag. Both variances are measured: that of a batch's value, and that of this
change. J is a running mean whose span grows for as long as its errors look like noise.

Every gain rests on earlier batches alone: one that knew of this batch's error would bring a bias.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_RATE = 0.05  # of the running means of the variances; that of the noise slows down with the filter
_WHITE, _MOST_EXCESS = 2.0, 20.0  # J's drift over what noise explains: at the first, lag and noise are equal
_MOST_GAIN = 0.5  # with more, a drift could not be told from noise


class Sample(NamedTuple):
    """Each row's figures times their weight, which is the batch's size, or 0 where they are not finite."""

    weight: Tensor
    value: Tensor
    change: Tensor  # of the value on this batch, since an earlier point
    jacobian_weight: Tensor
    jacobian: Tensor


class Mean(NamedTuple):
    value: Tensor
    variance: Tensor  # of `value`
    weight: Tensor
    size: Tensor  # of the largest batch
    jacobian: Tensor


class ValueFilter(NamedTuple):
    """One entry for each row. The fields' names are part of the checkpoint format."""

    value: Tensor
    variance: Tensor
    batches: Tensor  # seen so far, in full ones
    noise: Tensor  # the variance of a full batch's value
    process_noise: Tensor  # and that of its change over a step

    @staticmethod
    def started(mean: Mean) -> "ValueFilter":
        batches, zero = mean.weight / mean.size, torch.zeros_like(mean.value)
        return ValueFilter(mean.value, mean.variance, batches, mean.variance * batches, zero)

    def updated(self, sample: Sample, size: Tensor, expected: Tensor) -> "ValueFilter":
        """`size` is that of a full batch, and `expected` the change that J predicts."""
        share, tiny = sample.weight / size, torch.finfo(size.dtype).tiny
        surprise = sample.change / size - share * expected  # a small batch speaks for its share, and J for the rest
        surprise.div_(share.clamp_min(1))
        predicted, prior = self.value + expected + surprise, self.variance + self.process_noise
        error, batches = sample.value / sample.weight.clamp_min(tiny) - predicted, self.batches + share
        gain = (prior * share / (prior * share + self.noise)).where(self.noise > 0, share / batches)
        noise = self.noise.lerp(share * error.square(), (2 * gain).clamp_max_(_RATE))
        variance = (prior * (1 - gain)).maximum(noise / batches)  # the first batches may have missed a rare event
        process_noise = self.process_noise.lerp(surprise.square(), _RATE)
        return ValueFilter(torch.addcmul(predicted, gain, error), variance, batches, noise, process_noise)


class JacobianFilter(NamedTuple):
    jacobian: Tensor
    gain: Tensor
    drift: Tensor  # a running mean of its errors,
    scatter: Tensor  # and one of their squares
    misses: Tensor  # batches in a row that told nothing

    @staticmethod
    def started(mean: Mean) -> "JacobianFilter":
        zero = torch.zeros_like(mean.value)
        return JacobianFilter(mean.jacobian, zero + _MOST_GAIN, torch.zeros_like(mean.jacobian), zero, zero)

    def updated(self, sample: Sample, size: Tensor) -> tuple["JacobianFilter", Tensor]:
        """Also return the batch's J less the new estimate."""
        share, gain, tiny = sample.jacobian_weight / size, self.gain, torch.finfo(size.dtype).tiny
        errors, seen = sample.jacobian.div_(size).addcmul_(self.jacobian, share[:, None], value=-1), share > 0
        drift = self.drift.lerp(errors, (gain * seen)[:, None])
        scatter = self.scatter.lerp(torch.linalg.vecdot(errors, errors), gain.clamp_min(_RATE) * seen)
        excess = torch.linalg.vecdot(drift, drift) * (2 - gain).square() / (gain * scatter + tiny)
        next_gain = (gain * (gain * share * (excess.clamp_max(_MOST_EXCESS) - _WHITE)).exp()).clamp_max_(_MOST_GAIN)
        jacobian = torch.addcmul(self.jacobian, errors, gain[:, None])
        new = JacobianFilter(jacobian, next_gain, drift, scatter, (self.misses + 1) * ~seen)
        return new, errors.mul_(1 - gain[:, None])

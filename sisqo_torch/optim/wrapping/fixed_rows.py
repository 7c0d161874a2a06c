"""What `Constrained` does about constraints that it can evaluate itself.

The inner optimizer's step d changes c by Jd ≈ −JH⁻¹(g + Jᵀy), and the dual step is a share of the δ that would cancel
that. So y follows the least-squares multipliers, and the optimizer stops pushing against the rows. A violation that
the normal steps leave raises y slowly, as in an augmented Lagrangian.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.constraints.box import Boxes
from sisqo_torch.constraints.limits import Limits
from sisqo_torch.constraints.response import Rates, smoothed, step_per_gradient
from sisqo_torch.derivatives.graph import Graph
from sisqo_torch.optim.wrapping.projection import Projection, project, violation

_DUAL_RATE = 0.03  # slower than a momentum, which would otherwise make y overshoot
_FOLLOWING_RATE, _LEAST_DECAY = 0.1, 0.01  # beside means: as fast as a momentum allows, until the steps die out
_MOST_FORCE = 10.0  # ‖Jᵀy‖ over the gradient's norm, which least-squares multipliers would keep below 1
_RELEASE = 0.05  # of the distance to a limit, which counts as motion
_FADING = 0.9  # per measurement, of the largest Rayleigh quotient and of the gradient's mean square
_REACH = 3.0  # a normal step's length, over the inner optimizer's,
_VERIFIED_REACH = 0.05  # or over the parameters' own, if its end is evaluated
_NEAR = 0.01  # of ‖x‖: within this distance of the rows, the inner optimizer's step is taken whole,
_FUNNEL = 2.0  # and so it is within this multiple of the least violation
_LEAST_STEP_SIZE = 1e-3  # the dual step must still be able to tell the motion from rounding
_MOST_ITERATIONS = 4
_WORTHWHILE = 0.5  # an iteration that leaves more of the residual does not pay for itself
_TOLERANCE = 1e-4  # the distance to a row, over the size of a typical parameter


@dataclass
class FixedRows:
    y: Tensor
    squares: Tensor  # ‖Jᵀz‖²/‖z‖² for each leaf, along the change z that a step makes to it
    responses: Tensor  # H⁻¹ along those Jᵀz, for a learning rate of 1
    stretch: Tensor  # the recent Rayleigh quotient of JJᵀ, in rows that are scaled by `squares`
    step_length: Tensor  # of the inner optimizer, for a learning rate of 1
    gradient_length: Tensor  # of g without Jᵀy, whose leaps would otherwise raise their own bound
    size: Tensor  # ‖x‖
    least_violation: Tensor  # since the rows were last out of reach
    step_size: Tensor  # the share of the inner optimizer's last step that was kept
    mean_squares: Tensor  # of the gradient's entries in each tensor, weighted by the squares of the force's
    measured_period: Tensor  # on the device, until a look reads it
    period: int = 1  # the steps from one pulse of Jᵀy to the next
    iterations: int = 1
    verifies: bool = True
    is_engaged: bool = False  # y was not zero at the last look

    @classmethod
    def started(cls, graph: Graph) -> "FixedRows":
        zeros, leaves = graph.values.new_zeros, len(graph.leaves)
        measured = zeros(leaves), zeros(leaves), zeros(()), zeros(()), zeros(()), zeros(())
        return cls(zeros(len(graph.values)), *measured, zeros(()) + torch.inf, zeros(()) + 1, zeros(0), zeros(()) + 1)

    def measure(self, graph: Graph, change: Tensor, steps: Tensor, gradients: Tensor, rates: Rates) -> None:
        """The inner step made that `change` to c. The norms of that step and its gradient are given for each tensor."""
        responses, step_length = step_per_gradient(steps, gradients, rates), steps.norm() / rates.lr
        squares, weighted = [], []
        probes = [piece.where(piece.any(), 1.0) for piece in change.nan_to_num(0.0, 0.0, 0.0).split(graph.sizes)]
        probe = torch.cat([piece / piece.norm() for piece in probes])
        for leaf in range(len(probes)):
            parts = graph.transpose(probe, leaf, keep=True)
            shares = space.norms([probe[:0] if part is None else part for part in parts], probe).square_()
            squares.append(shares.sum())
            weighted.append(shares @ responses)
        found = torch.stack(squares)
        self.squares = found.where(found > 0, self.squares)
        self.responses = smoothed(self.responses, torch.stack(weighted) / found)
        self.step_length = smoothed(self.step_length, step_length)
        self.size = space.norms(graph.parameters, probe).norm()

    def bound_force(self, parameters: space.Vector, force: space.Vector, like: Tensor, measures: bool) -> Tensor:
        """Scale y down where J has leapt, as near a singular matrix, and return the factor for that `force`, Jᵀy."""
        length = space.gradient_norms(parameters, like).norm()
        most = _MOST_FORCE / self.period * length.fmax(self.gradient_length)
        if measures:
            self.gradient_length = smoothed(self.gradient_length, length)
        factor = (most / space.norms(force, like).norm()).nan_to_num_(1.0).clamp_max_(1)
        self.y = self.y * factor
        return factor

    def measure_period(self, parameters: space.Vector, force: space.Vector, most: int) -> Tensor:
        """Return the number of steps, up to `most`, for which that `force` can be added at once.

        A slight force comes in pulses, as in lazy regularization (Karras et al., 2020), which saves the backward passes
        between them. A pulse is no larger than the usual gradient, in each tensor and on the entries where it acts.
        So it makes no unusual step, and hardly changes an adaptive optimizer's second moment.
        """
        self.measured_period = like = torch.ones_like(self.measured_period)
        gradients = [p.grad for p in parameters if p.grad is not None and not p.grad.is_sparse]
        if self.verifies or self.iterations > 1 or len(gradients) < len(parameters):
            return like
        pairs = zip(force, gradients, strict=True)
        found = torch.stack([space.norms([part, part * part, part * gradient], like) for part, gradient in pairs]).T
        own, new = (found[1:] / found[0]).square_().nan_to_num_(0.0, 0.0)
        old = self.mean_squares if self.mean_squares.shape == new.shape else new
        self.mean_squares = new.lerp(old, _FADING).where(old > 0, new)
        self.measured_period = (self.mean_squares / own).nan_to_num_(0.0, 0.0).min().sqrt_().floor_().clamp_(1, most)
        return self.measured_period

    def shorten(self, parameters: space.Vector, undoing: space.Vector, start: Graph, limits: Limits | None) -> None:
        """Take back most of the inner step while the violation is outside a funnel (Gould and Toint, 2010).

        The normal steps have then fallen behind, and a loss with no minimum off the rows would carry x away before y
        could answer it. The funnel opens if the rows are further away than x is long, so that rows which cannot be met
        do not stop the training.
        """
        outside = violation(start.values, limits).nan_to_num(0.0, 0.0, 0.0)
        now, distance = outside.norm(), (outside * _over_rows(self.squares.rsqrt().nan_to_num_(0.0, 0.0), start)).norm()
        self.least_violation = self.least_violation.minimum(now)
        room = (_FUNNEL * self.least_violation / now).fmax(_NEAR * self.size.clamp_min(1) / distance)
        self.step_size = room.square_().nan_to_num_(1.0).clamp_(_LEAST_STEP_SIZE, 1)
        space.add_scaled(parameters, undoing, 1 - self.step_size)

    def normal_step(self, graph: Graph, limits: Limits | None, boxes: Boxes, rates: Rates, probes: bool) -> Projection:
        """With `probes`, it tries one more iteration than usual, and verifies it."""
        verifies = self.verifies or probes
        radius = _REACH * rates.peak * self.step_length * self.step_size
        radius = radius.maximum(_VERIFIED_REACH * self.size.clamp_min(1)) if verifies else radius
        scale = _over_rows(self.squares.rsqrt().nan_to_num_(1.0, 1.0), graph)
        iterations = min(self.iterations + (probes and self.verifies), _MOST_ITERATIONS)
        found = project(graph, limits, boxes, scale, radius, iterations, verifies)
        self.stretch = found.rayleigh.maximum(_FADING * self.stretch).where(found.rayleigh > 0, self.stretch)
        if self.verifies:
            is_out_of_reach = found.residual_norms[0] > self.size.clamp_min(1) * found.rayleigh.sqrt()
            self.least_violation = self.least_violation.masked_fill(is_out_of_reach, torch.inf)
        return found

    def dual_step(self, before: Tensor, graph: Graph, limits: Limits | None, rates: Rates, has_means: bool) -> None:
        """`before` holds the values at the start of the inner step, and `graph` is from its end.

        The normal step can undo what a mean's multiplier does, until y has answered it. So as in any cascade of
        controllers, this inner one must be the faster, or the two oscillate.
        """
        # Both rates die out with the steps, lest the rounding in c be taken for motion.
        decay = rates.decay
        rate = _FOLLOWING_RATE * decay / (decay + _LEAST_DECAY) if has_means else _DUAL_RATE * decay**0.5
        gains = rate / rates.lr / (self.squares * self.responses * self.stretch)
        motion, y = (graph.values - before).div_(self.step_size), self.y
        outside = violation(before, limits)  # counts as motion too, but never as more than the step itself made
        share = (motion.norm() / outside.norm()).nan_to_num_(0.0, 0.0).clamp_max_(_RELEASE)
        motion = motion.addcmul(outside, share)
        if limits is not None:
            within = before - outside
            room = (within - torch.where(y > 0, limits.upper, limits.lower)).nan_to_num_()
            motion = torch.where(y == 0, limits.outside(within + motion), motion + _RELEASE * room)
        new = y + (motion * _over_rows(gains.nan_to_num_(0.0, 0.0, 0.0), graph)).nan_to_num_(0.0, 0.0, 0.0)
        self.y = new if limits is None else new.masked_fill_((new * y < 0) & ~limits.equal, 0)

    def tolerance(self, parameters: space.Vector) -> Tensor:
        eps = max(torch.finfo(parameter.dtype).eps for parameter in parameters)
        return max(_TOLERANCE, 4 * eps) * self.size / sum(parameter.numel() for parameter in parameters) ** 0.5

    def plan(self, residual_norms: list[float], excess: float, period: float) -> None:
        """Choose the next steps' iterations. `excess` is the last residual's largest entry over the tolerance."""
        last = residual_norms[-1]
        needed = [norm * excess > last for norm in residual_norms[:-1]]  # by the estimate that all entries fall alike
        pays = [new < _WORTHWHILE * old for old, new in zip(residual_norms, residual_norms[1:], strict=False)]
        useful = [index + 1 for index, pair in enumerate(zip(needed, pays, strict=True)) if all(pair)]
        self.iterations = max(useful, default=1)
        self.verifies = excess > 1 or not all(pays[: self.iterations])
        self.period = 1 if self.verifies else round(period)
        if not self.verifies:
            self.step_size = torch.ones_like(self.step_size)


def _over_rows(per_leaf: Tensor, graph: Graph) -> Tensor:
    if len(graph.sizes) == 1:
        return per_leaf
    return torch.cat([value.expand(size) for value, size in zip(per_leaf, graph.sizes, strict=True)])

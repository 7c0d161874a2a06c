"""Algorithm 1 of Curtis, Robinson and Zhou (2024). Nothing is written here: the caller commits the result."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from sisqo_torch.options import Options
from sisqo_torch.step.merit import Merit, merit_parameter, ratio_parameter
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.parts import Damping, Direction, Normal, P, Search
from sisqo_torch.step.step_size import MeritModel
from sisqo_torch.step.tangential import tangential_step
from sisqo_torch.step.termination import Tests

Move = TypeVar("Move")


@dataclass
class Iteration(Generic[P, Move]):
    problem: P
    normal: Normal
    direction: Direction
    move: Move
    y: Tensor
    merit: Merit


def iterate(
    problem: P, merit: Merit, beta: float, damping: Damping[P], search: Search[P, Move], options: Options
) -> Iteration[P, Move]:
    # The normal step v: (5), with the Cauchy decrease (6).
    problem, normal = damping.bounded(problem, lambda posed: normal_step(posed, options))

    # The tangential step u and the dual step δ: (10), until TT1 or TT2 holds. Then d = v + u.
    direction = tangential_step(problem, normal, Tests(merit.tau, beta, merit.kkt_norm, options))
    measures = direction.measures

    # The merit parameter τ stays after TT1, and otherwise follows (17) and (18).
    tau = merit.tau if direction.test == "TT1" else merit_parameter(merit.tau, measures, options)

    # The ratio parameter ξ: (22).
    dd, overlap = search.measure(problem, direction)
    xi = ratio_parameter(merit.xi, tau, measures.model_reduction(tau), dd, options)

    # The step size α from the interval of (24) and (26), and x + αd.
    move = search.along(problem, direction, MeritModel(tau, xi, beta, dd, overlap, measures, options))

    # y + δ satisfies (27). The updates of τ and ξ rest on a passed test, so without one they serve this step alone.
    y = problem.data.y + direction.vectors.delta
    kept = Merit(tau, xi, measures.kkt_norm) if direction.test else merit._replace(kkt_norm=measures.kkt_norm)
    return Iteration(problem, normal, direction, move, y, kept)

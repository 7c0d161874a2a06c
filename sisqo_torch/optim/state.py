"""Everything an optimizer remembers. It is immutable, so a step either replaces it whole or not at all."""

from typing import Any, NamedTuple

from torch import Tensor

from sisqo_torch.constraints.structure import Leaf
from sisqo_torch.linalg.lbfgs import SecantPairs
from sisqo_torch.optim.alerts import Alerts
from sisqo_torch.optim.gentle_start import GentleStart
from sisqo_torch.report import Report
from sisqo_torch.step.records import Memory


class Moments(NamedTuple):
    """Adam's running means of the Lagrangian gradient and its square."""

    first: Tensor
    second: Tensor
    births: tuple[int, ...]  # for each trainable parameter, the step at which it joined
    energy: Tensor | None = None  # a short running mean of the projected gradient's squared norm, in H's metric


class State(NamedTuple):
    steps: int = 0
    trainable: tuple[int, ...] = ()  # positions, among all the parameters, of those in the flat vectors
    leaves: tuple[Leaf, ...] = ()
    nesting: Any = None
    resized: bool = False  # the constraints have changed size between steps
    memory: Memory | None = None
    alerts: Alerts = Alerts()
    report: Report | None = None
    moments: Moments | None = None
    gentle_start: GentleStart = GentleStart()
    pairs: SecantPairs | None = None

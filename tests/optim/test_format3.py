"""Checkpoints of format 3, as 0.3.0 wrote them. `checkpoint_v3.pt` is the result of `write` under that release."""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn

from sisqo_torch import Bounds, Collocation, Constrained, Constraint, ObservedConstraint
from tests.optim import kinds
from tests.support import assert_identical

FIXTURE = Path(__file__).with_name("checkpoint_v3.pt")
CASES = [
    ("SISQO", "limits"),
    ("SISQOAdam", "sampled rows"),
    ("SISQOAdam", "expectations"),
    ("SISQOGaussNewton", "bounds"),
    ("Collocation", "equalities"),
    ("Constrained", "equalities"),
]

pytestmark = pytest.mark.filterwarnings("ignore::sisqo_torch.ConstraintWarning")


class Run(kinds.Run):
    def __init__(self, name, kind):
        super().__init__("SISQOGaussNewton" if name in ("Collocation", "Constrained") else name, kind)
        net, self.name = self.net, name
        if name == "Constrained":
            self.mean, self.each = ObservedConstraint(upper=-0.2), ObservedConstraint(upper=0.1, size=len(self.x))
            fixed = Constraint(lambda: net[2].weight.square().sum(), lower=0.5), Bounds(net[0].bias, -0.5, 0.5)
            self.optimizer = Constrained(torch.optim.Adam(net.parameters(), 0.02), [self.mean, self.each, *fixed])

    def step(self, index):
        if self.name == "Collocation":
            self.optimizer.step(Collocation(lambda x: self.net(x) - x.sin(), lambda n: torch.rand(n, 1).double()))
        elif self.name == "Constrained":
            self.optimizer.zero_grad()
            values = self.net(self.x)
            terms = self.mean(values.mean()) + self.each(values, torch.arange(len(values)))
            (self.errors().square().mean() + terms).backward()
            self.optimizer.step()
        else:
            super().step(index)
        return nn.utils.parameters_to_vector(self.net.parameters()).detach()


def write():
    saved = {}
    for case in CASES:
        run = Run(*case)
        start = [run.step(index) for index in range(6 if run.name == "Collocation" else kinds.STEPS)][-1]
        state = {"start": start, "optimizer": run.optimizer.state_dict(), "multipliers": run.optimizer.multipliers}
        saved[case] = copy.deepcopy(state) | {"next": run.step(kinds.STEPS)}
    torch.save(saved, FIXTURE)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_each_optimizer_loads_whole_and_goes_on_as_the_release_did(case):
    saved, run = torch.load(FIXTURE, weights_only=True)[case], Run(*case)
    nn.utils.vector_to_parameters(saved["start"].clone(), run.net.parameters())
    run.optimizer.load_state_dict(saved["optimizer"])
    assert_identical(run.optimizer.state_dict(), saved["optimizer"])
    assert_identical(run.optimizer.multipliers, saved["multipliers"])
    assert (run.step(kinds.STEPS) - saved["next"]).norm() < 0.1 * (saved["next"] - saved["start"]).norm() + 1e-9

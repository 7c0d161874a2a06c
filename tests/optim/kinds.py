"""Each optimizer under each kind of constraint, written with only what format 2's release offered.

`checkpoint_v2_kinds.pt` is the result of `write` under commit 7c5b4f1.
"""

from pathlib import Path

import torch
from torch import nn

from sisqo_torch import SISQO, Bounds, Constraint, ExpectedConstraint, PointwiseConstraint, SISQOAdam, SISQOGaussNewton

FIXTURE, STEPS = Path(__file__).with_name("checkpoint_v2_kinds.pt"), 20
KINDS = ["equalities", "pointwise", "sampled rows", "redrawn", "limits", "bounds", "expectations"]
CASES = [
    (method.__name__, kind)
    for method in (SISQO, SISQOAdam, SISQOGaussNewton)
    for kind in KINDS
    if (method, kind) != (SISQOGaussNewton, "expectations")
]


class Run:
    def __init__(self, name, kind):
        torch.manual_seed(0)
        self.net = net = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1)).double()
        self.kind, self.x = kind, torch.linspace(-1, 1, 48).double()[:, None]
        self.points = points = self.x[::16].clone()
        constraints = {
            "equalities": Constraint(lambda net: net(points) - points, net),
            "pointwise": PointwiseConstraint(lambda net, point: net(point) - point, net, points),
            "sampled rows": lambda: net(self.x) - self.x.sin(),
            "redrawn": lambda: net(points) - points.sin(),
            "limits": Constraint(lambda: net(self.x), upper=0.1),
            "bounds": [lambda: net(points[:1]), Bounds(net[2].weight, -0.2, 0.2)],
            "expectations": ExpectedConstraint(lambda net, x: net(x).mean(), net, [self.x], upper=-0.2),
        }[kind]
        method = {each.__name__: each for each in (SISQO, SISQOAdam, SISQOGaussNewton)}[name]
        lr, jacobian = 1.0 if method is SISQOGaussNewton else 0.02, "matrix_free" if kind == "sampled rows" else "auto"
        self.optimizer = method(net.parameters(), constraints, lr=lr, jacobian=jacobian)

    def errors(self):
        return self.net(self.x) - (2 * self.x).sin()

    def step(self, index):
        torch.manual_seed(index)
        if self.kind == "redrawn":
            self.points.uniform_(-1, 1)
        self.optimizer.zero_grad()
        self.errors().square().mean().backward()
        self.optimizer.step(*[self.errors] * isinstance(self.optimizer, SISQOGaussNewton))
        return nn.utils.parameters_to_vector(self.net.parameters()).detach()


def write():
    saved = {}
    for case in CASES:
        run = Run(*case)
        start = [run.step(index) for index in range(STEPS)][-1]
        state = {"start": start, "optimizer": run.optimizer.state_dict(), "multipliers": run.optimizer.multipliers}
        saved[case] = state | {"next": run.step(STEPS)}
    torch.save(saved, FIXTURE)

"""Scheduled runs that can stop and resume.

`checkpoint_v1.pt` was written by commit d617e0a: for each setting, `state_dict()` after `steps` steps, the
`multipliers` then, and the parameters after the `next` step.
"""

from pathlib import Path

import torch
from torch import nn

from sisqo_torch import SISQO, Options, SISQOAdam
from sisqo_torch.schedulers import PolynomialBeta
from tests.derivatives.operations import Apply, NumpySine
from tests.support import Regression, at_once

FIXTURE = Path(__file__).with_name("checkpoint_v1.pt")

SETTINGS = {
    "Adam, gentle": (SISQOAdam, {"jacobian": "dense", "options": Options(jacobian_reuse=4), "weight_decay": 0.1}),
    "Adam, dense": (SISQOAdam, {"jacobian": "dense", "options": at_once(jacobian_reuse=4)}),
    "Adam, matrix-free": (SISQOAdam, {"jacobian": "matrix_free"}),
    "Adam, dropout": (SISQOAdam, {}),
    "Adam, differences": (SISQOAdam, {"jacobian": "matrix_free"}),
    "SISQO, dense": (SISQO, {"jacobian": "dense", "options": at_once(jacobian_reuse=4)}),
    "SISQO, matrix-free": (SISQO, {"jacobian": "matrix_free"}),
    "SISQO, L-BFGS": (SISQO, {"hessian": "lbfgs", "lipschitz": "estimate"}),
    "SISQO, paper": (SISQO, {"lipschitz": "estimate", "options": Options.paper()}),
    "Adam, Nystrom": (SISQOAdam, {"jacobian": "matrix_free", "options": at_once(max_krylov_iterations=1, kappa=1e-6)}),
    "SISQO, Nystrom": (SISQO, {"jacobian": "matrix_free", "options": at_once(max_krylov_iterations=1, kappa=1e-6)}),
}
LATER_SETTINGS = {"Adam, eased": (SISQOAdam, {"options": Options()}), "SISQO, no lr": (SISQO, {"lr": None})}


class Run:
    def __init__(self, setting, device, dtype=torch.float32):
        method, arguments = (SETTINGS | LATER_SETTINGS)[setting]
        layers = {"Adam, dropout": [nn.Dropout(0.1)], "Adam, differences": [Apply(lambda h: h + NumpySine.apply(h))]}
        self.problem = problem = Regression(device, dtype, layers.get(setting, ()))
        groups = [{"params": problem.net[0].parameters(), "lr": 0.01}, {"params": problem.net[-1].parameters()}]
        constraints = {"points": problem.constraint(), "mean": lambda: problem.net[0].weight.mean()}
        if setting == "Adam, eased":
            constraints["many"] = lambda: problem.net(problem.batches[0][:12]) - 1
        if setting == "SISQO, no lr":
            del groups[0]["lr"]
        self.optimizer = method(groups, constraints, **{"lr": 0.02, "options": at_once()} | arguments)
        self.parts = {
            "model": problem.net,
            "optimizer": self.optimizer,
            "lr": torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, 20),
            "beta": PolynomialBeta(self.optimizer, timescale=50),
        }

    def advance_to(self, step):
        while (index := self.parts["lr"].last_epoch) < step:
            torch.manual_seed(index)
            self.optimizer.step(lambda: (self.optimizer.zero_grad(), self.problem.loss(index).backward()))
            self.parts["lr"].step()
            self.parts["beta"].step()
        return self

    def state_dict(self):
        return {name: part.state_dict() for name, part in self.parts.items()}

    def load_state_dict(self, saved):
        for name, part in self.parts.items():
            part.load_state_dict(saved[name])
        return self


def resume_all(folder, device, step):
    """Continue each checkpoint in `folder`, and write the outcome beside it."""
    torch.set_num_threads(1)
    for path in sorted(Path(folder).glob("*.saved")):
        saved = torch.load(path, weights_only=True)
        run = Run(saved["setting"], device).load_state_dict(saved).advance_to(step)
        torch.save(run.state_dict(), path.with_suffix(".resumed"))

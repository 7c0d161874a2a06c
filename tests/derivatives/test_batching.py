"""A dense Jacobian of an ordinary network comes from batched passes. Row by row it would be right, but slow."""

import logging

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, Constraint, PointwiseConstraint


@pytest.mark.parametrize("kind", ["plain", "func", "pointwise"])
def test_an_ordinary_network_needs_no_fallback(device, kind, caplog):
    net = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 1)).to(device)
    unused, points = nn.Parameter(torch.ones(2, device=device)), torch.randn(6, 2, device=device)
    constraint = {
        "plain": lambda: net(points),
        "func": Constraint(lambda module: module(points), net),
        "pointwise": PointwiseConstraint(lambda module, point: module(point), net, points),
    }[kind]
    optimizer = SISQO([*net.parameters(), unused], constraint, jacobian="dense")
    with caplog.at_level(logging.INFO, "sisqo_torch"):
        optimizer.step()
    assert optimizer.report.jacobian == "dense"
    assert not caplog.records

import pytest
import torch

from sisqo_torch import SISQO, tensorboard
from tests.support import Regression, at_once, each_optimizer

events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
SummaryWriter = pytest.importorskip("torch.utils.tensorboard").SummaryWriter


def read(folder):
    log = events.EventAccumulator(str(folder)).Reload()
    return {tag: {event.step: event.value for event in log.Scalars(tag)} for tag in log.Tags()["scalars"]}


@each_optimizer
def test_the_event_file_holds_every_report(method, device, tmp_path):
    problem, reports = Regression(device), []
    constraints = {"points": problem.constraint(), "weights": lambda: {"mean": problem.net[0].weight.mean()}}
    optimizer = method(problem.net.parameters(), constraints, lr=0.02, options=at_once())
    with SummaryWriter(tmp_path) as writer:
        tensorboard.attach(optimizer, writer)
        for index in range(3):
            problem.train(optimizer, 1, index)
            reports.append(optimizer.report)
    found = read(tmp_path)

    fields = [
        "violation",
        "merit_parameter",
        "ratio_parameter",
        "step_size",
        "beta",
        "cg_iterations",
        "minres_iterations",
    ]
    for step, report in enumerate(reports, start=1):
        expected = {field: getattr(report, field) for field in fields} | {
            "violation/points": report.violations["points"],
            "violation/weights/mean": report.violations["weights/mean"],
            "test": [None, "TT1", "TT2"].index(report.test),
        }
        assert {tag: found[f"sisqo/{tag}"][step] for tag in expected} == pytest.approx(expected)
    assert found["sisqo/violation/points"][1] == pytest.approx(Regression(device).violation())


def test_prefix_interval_and_removal(device, tmp_path):
    problem = Regression(device)
    optimizer = problem.optimizer(SISQO)
    with SummaryWriter(tmp_path) as writer:
        handle = tensorboard.attach(optimizer, writer, prefix="run", every=2)
        problem.train(optimizer, 4)
        handle.remove()
        problem.train(optimizer, 2)
    assert list(read(tmp_path)["run/violation/constraint"]) == [2, 4]


def test_wrong_arguments_are_refused(device, tmp_path):
    problem = Regression(device)
    with SummaryWriter(tmp_path) as writer:
        with pytest.raises(TypeError, match="Adam has no report"):
            tensorboard.attach(torch.optim.Adam(problem.net.parameters()), writer)
        with pytest.raises(TypeError, match="Invalid writer"):
            tensorboard.attach(problem.optimizer(SISQO), str(tmp_path))
        with pytest.raises(ValueError, match="Invalid every"):
            tensorboard.attach(problem.optimizer(SISQO), writer, every=0)

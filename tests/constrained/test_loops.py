"""`Constrained` in the loops and frameworks that torch users have."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from sisqo_torch import Bounds, Constrained, Constraint, ObservedConstraint, SISQOAdam
from sisqo_torch.tensorboard import attach

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


class Model(nn.Module):
    """A fit of 1 whose mean output may be 0.5 at most, with unit rows in its first layer."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 1))
        self.rule, self.call = ObservedConstraint(upper=0.5), self.net

    def unit_rows(self):
        return self.net[0].weight.square().sum(1) - 1

    def optimizer(self):
        constraints = {"rows": Constraint(self.unit_rows), "mean": self.rule, "box": Bounds(self.net[0].bias, -0.3)}
        return Constrained(torch.optim.AdamW(self.parameters(), 0.01), constraints)

    def forward(self, x):
        output = self.call(x)
        return {"loss": 100 * (output - 1).square().mean() + self.rule(output.mean())}

    def check(self):
        assert self.unit_rows().abs().max() < 1e-4 and abs(self.net(torch.randn(4000, 3)).mean() - 0.5) < 0.03


def batch(step):
    return torch.randn(16, 3, generator=torch.Generator().manual_seed(step))


def run(model, optimizer, steps):
    for step in steps:
        optimizer.step(lambda step=step: (optimizer.zero_grad(), model(batch(step))["loss"].backward()))
    return torch.nn.utils.parameters_to_vector(model.parameters())


@pytest.mark.parametrize("stop", [0, 2, 27])
@pytest.mark.parametrize("way", ["file", "deepcopy", "distributed tools"])
def test_a_resumed_run_continues_exactly(way, stop):
    optimizer, twin = (model := Model()).optimizer(), Model()
    run(model, optimizer, range(stop))
    twin.load_state_dict(model.state_dict())
    resumed = twin.optimizer()
    if way == "deepcopy":
        twin, resumed = copy.deepcopy((model, optimizer))
    elif way == "file":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        set_optimizer_state_dict(twin, resumed, copy.deepcopy(get_optimizer_state_dict(model, optimizer)))
    assert resumed.report == optimizer.report
    assert torch.equal(run(twin, resumed, range(stop, 45)), run(model, optimizer, range(stop, 45)))


def test_it_starts_from_a_checkpoint_of_the_inner_optimizer_alone_and_refuses_another_problems():
    model = Model()
    alone = torch.optim.AdamW(model.parameters(), 0.02)
    model.net(batch(0)).sum().backward()
    alone.step()
    (optimizer := model.optimizer()).load_state_dict(alone.state_dict())
    run(model, optimizer, [1])
    assert optimizer.param_groups[0]["lr"] == 0.02 and optimizer.state[model.net[0].weight]["step"] == 2
    with pytest.raises(ValueError, match="different problem"):
        Constrained(alone, model.unit_rows).load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="was not saved by"):
        optimizer.load_state_dict(SISQOAdam(model.parameters(), model.unit_rows).state_dict())


def test_a_scaler_changes_no_step_and_may_skip_one():
    plain, model = Model(), Model()
    expected = run(plain, plain.optimizer(), range(30))
    optimizer, scaler = model.optimizer(), torch.amp.GradScaler("cpu")
    for step, factor in [
        *((step, 1.0) for step in range(15)),
        (0, torch.inf),
        *((step, 1.0) for step in range(15, 30)),
    ]:
        optimizer.zero_grad()
        scaler.scale(factor * model(batch(step))["loss"]).backward()
        scaler.step(optimizer)
        scaler.update()
    torch.testing.assert_close(torch.nn.utils.parameters_to_vector(model.parameters()), expected)


def test_hard_clipping_and_autocast_still_meet_the_limits():
    optimizer = (model := Model()).optimizer()
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for step in range(600):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = model(batch(step))["loss"]
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()
        scheduler.step()
    model.check()


@pytest.mark.parametrize("way", ["compiled", "checkpointed", "reentrant"])
def test_other_ways_to_run_the_model_give_the_same_steps(way):
    plain, model = Model(), Model()
    forward = torch.compile(model, backend="aot_eager") if way == "compiled" else model
    if way != "compiled":
        del model.call
        model.call = lambda x: checkpoint(model.net, x.requires_grad_(), use_reentrant=way == "reentrant")
    run(forward, model.optimizer(), range(35))
    expected = run(plain, plain.optimizer(), range(35))
    torch.testing.assert_close(torch.nn.utils.parameters_to_vector(model.parameters()), expected, atol=1e-4, rtol=0)


def test_a_compiled_model_may_be_measured_after_a_step_that_did_not_measure_it():
    torch.compiler.reset()
    optimizer = (model := Model()).optimizer()
    model.net.insert(1, nn.LayerNorm(6, elementwise_affine=False))  # whose saved tensors a backward pass could reuse
    del model.call
    model.call, group = torch.compile(model.net.forward, backend="aot_eager"), optimizer.param_groups[0]
    for step, group["lr"] in enumerate((0.0, 0.01)):
        run(model, optimizer, [step])
    assert optimizer.report.step == 2


def test_it_reads_the_device_once_in_ten_steps(monkeypatch):
    reads, tolist = [], torch.Tensor.tolist

    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            name = op.overloadpacket.__name__
            masks = name == "index" and any(index is not None and index.dtype == torch.bool for index in args[1])
            if masks or name in ("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "masked_select"):
                reads.append(name)
            return op(*args, **(kwargs or {}))

    model = Model()
    rows = [model.unit_rows, model.rule, Constraint(lambda: model.net[2].weight, upper=torch.full((6,), 0.2))]
    optimizer = Constrained(torch.optim.SGD(model.parameters(), 1e-3), rows)
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: reads.append("tolist") or tolist(tensor))
    with Reads():
        run(model, optimizer, range(30))
    assert reads == ["tolist"] * 3


def test_tensorboard_logs_its_report():
    optimizer, scalars = (model := Model()).optimizer(), {}
    attach(optimizer, type("Writer", (), {"add_scalar": lambda _, tag, value, step: scalars.update({tag: value})})())
    run(model, optimizer, range(2))
    assert scalars["sisqo/violation/rows"] == optimizer.report.violations["rows"] and "sisqo/estimate/mean/0" in scalars


def test_lightning_with_accumulation_and_clipping(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model()

        def training_step(self, x):
            return self.model(x)["loss"]

        def configure_optimizers(self):
            scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer := self.model.optimizer(), 400)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=1,
        accumulate_grad_batches=2,
        gradient_clip_val=1.0,
        logger=False,
        enable_progress_bar=False,
        default_root_dir=tmp_path,
    )
    trainer.fit(module := Module(), map(batch, range(800)))
    module.model.check()


def test_the_hugging_face_trainer_which_goes_through_accelerate(tmp_path):
    from transformers import Trainer, TrainingArguments

    model = Model()
    del model.call
    model.call = model.net.forward
    arguments = TrainingArguments(
        tmp_path, max_steps=450, warmup_steps=20, save_strategy="no", use_cpu=True, report_to=[], disable_tqdm=True
    )
    data = [{"x": x} for x in torch.randn(1000, 3)]
    Trainer(model, arguments, train_dataset=data, optimizers=(model.optimizer(), None)).train()
    model.check()

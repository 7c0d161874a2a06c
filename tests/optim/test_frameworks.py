"""Lightning and Accelerate, against the plain loop."""

import pytest
import torch

from sisqo_torch import SISQO, SISQOAdam, SISQOGaussNewton
from tests.support import Regression, each_gradient_optimizer, each_kind

lightning = pytest.importorskip("lightning")
accelerate = pytest.importorskip("accelerate")

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Module(lightning.LightningModule):
    def __init__(self, device, method, **settings):
        super().__init__()
        self.problem, self.method, self.settings, self.calls = Regression(device), method, settings, 0
        self.net = self.problem.net

    def training_step(self, batch, index):
        self.calls += 1
        return self.problem.loss(index)

    def configure_optimizers(self):
        optimizer = self.problem.optimizer(self.method, **self.settings)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def fit(module, device, folder, epochs, resume=None, **settings):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(
        accelerator=device.type, devices=1, max_epochs=epochs, default_root_dir=folder, **quiet, **settings
    )
    trainer.fit(module, torch.utils.data.DataLoader(range(2)), ckpt_path=resume)
    module.to(device)
    return trainer


@pytest.mark.parametrize(("method", "settings"), [(SISQO, {}), (SISQOAdam, {}), (SISQO, {"lipschitz": "estimate"})])
def test_lightning_with_a_resume_equals_the_plain_loop(method, settings, device, tmp_path):
    first, second, plain = (Module(device, method, **settings) for _ in range(3))
    fit(first, device, tmp_path, epochs=1).save_checkpoint(tmp_path / "saved.ckpt")
    fit(second, device, tmp_path, epochs=2, resume=tmp_path / "saved.ckpt")

    configured = plain.configure_optimizers()
    optimizer = configured["optimizer"]
    for index in (0, 1, 0, 1):
        optimizer.step(lambda index=index: (optimizer.zero_grad(), plain.training_step(None, index).backward()))
        configured["lr_scheduler"]["scheduler"].step()
    assert torch.equal(second.problem.values(), plain.problem.values())
    assert first.calls + second.calls == plain.calls and (settings or plain.calls == 4)


@each_gradient_optimizer
def test_lightning_with_mixed_precision_accumulation_and_clipping(method, device, tmp_path):
    module, plain = Module(device, method), Module(device, method)
    fit(module, device, tmp_path, epochs=1, precision="bf16-mixed", accumulate_grad_batches=2, gradient_clip_val=0.1)
    for index in (0, 1):
        with torch.autocast(device.type, torch.bfloat16):
            loss = plain.problem.loss(index) / 2
        loss.backward()
    torch.nn.utils.clip_grad_norm_(plain.parameters(), 0.1)
    plain.problem.optimizer(method).step()
    torch.testing.assert_close(module.problem.values(), plain.problem.values())


class ManualModule(lightning.LightningModule):
    def __init__(self, device):
        super().__init__()
        self.problem, self.automatic_optimization = Regression(device), False
        self.net = self.problem.net

    def residuals(self, index):
        return self.net(self.problem.batches[index]) - 1

    def training_step(self, batch, index):
        self.log("loss", self.optimizers().step(lambda: self.residuals(index)))

    def configure_optimizers(self):
        return SISQOGaussNewton(self.parameters(), self.problem.constraint())


def test_gauss_newton_under_lightnings_manual_optimization(device, tmp_path):
    first, second, plain = (ManualModule(device) for _ in range(3))
    fit(first, device, tmp_path, epochs=1).save_checkpoint(tmp_path / "saved.ckpt")
    trainer = fit(second, device, tmp_path, epochs=2, resume=tmp_path / "saved.ckpt")
    optimizer = plain.configure_optimizers()
    losses = [optimizer.step(lambda index=index: plain.residuals(index)) for index in (0, 1, 0, 1)]
    assert torch.equal(second.problem.values(), plain.problem.values())
    assert trainer.global_step == 4 and trainer.callback_metrics["loss"] == losses[-1]


def test_gauss_newton_under_lightnings_loss_scaling_is_refused_by_name(device, tmp_path):
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", device.type, torch.amp.GradScaler(device.type))
    with pytest.raises(TypeError, match="SISQOGaussNewton cannot run under a GradScaler"):
        fit(ManualModule(device), device, tmp_path, epochs=1, plugins=[plugin])


@pytest.fixture
def accelerator(device):
    return lambda **settings: accelerate.Accelerator(cpu=device.type == "cpu", **settings)


@each_gradient_optimizer
def test_accelerate_with_accumulation_and_a_resume_equals_the_plain_loop(method, device, accelerator, tmp_path):
    def train(load):
        problem, runner = Regression(device), accelerator(gradient_accumulation_steps=2)
        net, optimizer = runner.prepare(problem.net, problem.optimizer(method))
        if load:
            runner.load_state(tmp_path)
        for index in (2, 2) if load else (0, 0, 1, 1):
            with runner.accumulate(net):
                runner.backward(problem.loss(index, net))
                optimizer.step()
                optimizer.zero_grad()
        runner.save_state(tmp_path)
        return problem.values()

    train(load=False)
    plain = Regression(device)
    assert torch.equal(train(load=True), plain.train(plain.optimizer(method), 3))


@each_kind
def test_the_autocast_that_accelerate_builds_into_a_model_does_not_reach_the_constraints(kind, device, accelerator):
    problem, plain = Regression(device), Regression(device)
    net, optimizer = accelerator(mixed_precision="bf16").prepare(problem.net, problem.optimizer(SISQOAdam, kind))
    optimizer.step()
    plain.optimizer(SISQOAdam, kind).step()
    assert torch.equal(problem.values(), plain.values())
    assert not torch.equal(net(problem.points), plain.net(problem.points))


@each_gradient_optimizer
def test_our_members_work_through_the_wrappers(method, device, accelerator):
    from lightning.pytorch.core.optimizer import LightningOptimizer

    wrappers = (
        LightningOptimizer,
        lightning.Fabric(accelerator=device.type, devices=1).setup_optimizers,
        lambda optimizer: accelerator().prepare(optimizer).optimizer,
    )
    for wrap in wrappers:
        problem = Regression(device)
        optimizer = problem.optimizer(method)
        wrapped = wrap(optimizer)
        optimizer.step()
        assert wrapped.report.step == 1 and wrapped.multipliers.shape == (3, 1)
        assert wrapped.restore_feasibility(1e-4).converged and problem.violation() < 1e-4

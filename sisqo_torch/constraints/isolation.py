"""Keeps extra evaluations of users' code from leaving traces, and keeps the training loop's settings out of them."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel


class RandomState:
    """A snapshot of torch's default generators for the CPU and one device."""

    def __init__(self, device: torch.device, seed: int | None = None) -> None:
        self._device = device
        self._backend = None if device.type == "cpu" else torch.get_device_module(device)
        self._cpu = torch.get_rng_state() if seed is None else _seeded_state(torch.device("cpu"), seed)
        if self._backend is not None:
            self._accelerator = self._backend.get_rng_state(device) if seed is None else _seeded_state(device, seed)

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        if self._backend is not None:
            self._backend.set_rng_state(self._accelerator, self._device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """Draw from this state, and put the caller's stream back afterwards."""
        outer = RandomState(self._device)
        try:
            self.restore()
            yield
        finally:
            outer.restore()


def _seeded_state(device: torch.device, seed: int) -> Tensor:
    return torch.Generator(device).manual_seed(seed).get_state()


class ModuleShield:
    """Gives the modules that a function calls throwaway buffers, so that BatchNorm statistics stand still.

    A plain callable does not name its modules, so the first call is watched to find them.
    """

    def __init__(self, mute_ddp: bool) -> None:
        self._mute_ddp = mute_ddp
        self._modules: list[nn.Module] | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with ExitStack() as undo:
            if self._modules is not None:
                for module in self._modules:
                    self._cover(module, undo)
                yield
                return
            seen: dict[int, nn.Module] = {}

            def watch(called: nn.Module, _: object) -> None:
                for module in called.modules():
                    if id(module) not in seen and (module._buffers or isinstance(module, DistributedDataParallel)):
                        seen[id(module)] = module
                        self._cover(module, undo)

            undo.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", message=".*global hooks on modules")
            undo.enter_context(register_module_forward_pre_hook(watch))
            yield
            self._modules = list(seen.values())

    def _cover(self, module: nn.Module, undo: ExitStack) -> None:
        if isinstance(module, DistributedDataParallel) and self._mute_ddp:
            for flag in ("require_backward_grad_sync", "require_forward_param_sync"):
                _override(module, flag, False, undo)
        if module.training:
            buffers = module._buffers
            undo.callback(buffers.update, dict(buffers))
            buffers.update({name: buffer.clone() for name, buffer in buffers.items() if buffer is not None})


def _override(owner: object, name: str, value: object, undo: ExitStack) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, whose rounding would stall the solves, and kernels that lack a second derivative."""
    with ExitStack() as undo:
        if torch.is_autocast_enabled(device.type):
            undo.enter_context(torch.autocast(device.type, enabled=False))
        _forbid_reduced_precision(device, undo)
        undo.enter_context(sdpa_kernel(SDPBackend.MATH))
        undo.enter_context(torch.compiler.set_stance("force_eager"))
        undo.enter_context(torch.no_grad())
        yield


def _forbid_reduced_precision(device: torch.device, undo: ExitStack) -> None:
    backends: Any = torch.backends
    kernels = [backends.cuda.matmul, backends.mkldnn.matmul]
    convolutions = backends.cudnn if device.type == "cuda" else backends.mkldnn
    reduced = [k for k in (*kernels, convolutions.conv, convolutions.rnn) if k.fp32_precision in ("tf32", "bf16")]
    if not reduced:
        return
    for kernel in {*kernels, *reduced}:
        undo.callback(setattr, kernel, "fp32_precision", kernel.fp32_precision)
    # torch has two switches for this, and refuses to read the older one while they disagree.
    try:
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    except RuntimeError:
        pass
    else:
        torch.set_float32_matmul_precision("highest")
    for kernel in reduced:
        kernel.fp32_precision = "ieee"

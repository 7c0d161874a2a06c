"""Keeps extra evaluations of users' code from leaving traces."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from sisqo_torch import internals
from sisqo_torch.derivatives.arithmetic import without_cudnn

# A compiled module says this whenever a step watches which modules are called.
warnings.filterwarnings("ignore", message=r"Using `torch.compile\(module\)` when there are global hooks")


class RandomState:
    """A snapshot of torch's default generators for the CPU and one device.

    As a context, it supplies the draws, and puts the caller's stream back afterwards.
    """

    def __init__(self, device: torch.device, seed: int | None = None) -> None:
        self._device, self.seed = device, seed or 0
        self._backend = None if device.type == "cpu" else torch.get_device_module(device)
        self._outer: list[list[Tensor]] = []
        if seed is None:
            self._states = self._current()
        else:
            devices: list[torch.device | str] = ["cpu"] if self._backend is None else ["cpu", device]
            self._states = [torch.Generator(each).manual_seed(seed).get_state() for each in devices]

    def __enter__(self) -> None:
        self._outer.append(self._current())
        self._install(self._states)

    def __exit__(self, *_: object) -> None:
        self._install(self._outer.pop())

    def _current(self) -> list[Tensor]:
        cpu = torch.get_rng_state()
        return [cpu] if self._backend is None else [cpu, self._backend.get_rng_state(self._device)]

    def _install(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        if self._backend is not None:
            self._backend.set_rng_state(states[1], self._device)


class ModuleShield:
    """Gives the modules that a function calls throwaway buffers, so that BatchNorm statistics stand still.

    A plain callable does not name its modules, and may come to call others, so every call is watched. With `unwrap`,
    they also run without DistributedDataParallel's communication and without the autocast that Accelerate or Fabric
    builds into them, recurrent layers run without cuDNN, and `nn.LayerNorm` is written out.
    """

    def __init__(self, unwrap: bool) -> None:
        self._unwrap = unwrap
        self._seen: WeakSet[nn.Module] = WeakSet()
        self._covered: WeakSet[nn.Module] = WeakSet()
        self.came_late = False  # the last call ran a `forward` that later calls will bypass

    @property
    def covers_buffers(self) -> bool:
        return any(module.training and internals.buffer_slots(module) for module in self._covered)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        thread = threading.get_ident()

        def watch(called: nn.Module, _: object) -> None:
            if called in self._seen or threading.get_ident() != thread:
                return
            if self._unwrap and isinstance(called, nn.RNNBase):  # too late to replace its `forward` for this call
                undo.enter_context(without_cudnn())
            for module in called.modules():
                if module not in self._seen:
                    self._seen.add(module)
                    if (bypasses := self._bypasses(module)) or internals.buffer_slots(module):
                        self.came_late |= "forward" in bypasses
                        self._covered.add(module)
                        self._cover(module, undo)

        with ExitStack() as undo, register_module_forward_pre_hook(watch):
            for module in self._covered:
                self._cover(module, undo)
            yield

    def _bypasses(self, module: nn.Module) -> dict[str, Any]:
        """The methods to replace in order to unwrap `module`."""
        methods: dict[str, Any] = {}
        if self._unwrap and isinstance(module, DistributedDataParallel):
            methods.update(internals.SILENT_DDP)
        if self._unwrap and (forward := internals.inside_accelerates_autocast(module)) is not None:
            methods.update(forward=forward)
        if self._unwrap and (inner := internals.inside_fabrics_autocast(module)) is not None:
            methods.update(forward=inner.__call__)
        if self._unwrap and type(module).forward is nn.LayerNorm.forward and "forward" not in vars(module):
            methods.update(forward=partial(_layer_norm, module))
        if self._unwrap and isinstance(module, nn.RNNBase):
            methods.update(forward=without_cudnn()(methods.get("forward", module.forward)))
        return methods

    def _cover(self, module: nn.Module, undo: ExitStack) -> None:
        own, buffers = vars(module), internals.buffer_slots(module)
        for name, method in self._bypasses(module).items():
            if name in own:
                undo.callback(own.__setitem__, name, own[name])
            else:
                undo.callback(own.pop, name, None)
            own[name] = method
        if module.training and buffers:
            undo.callback(buffers.update, dict(buffers))
            # A clone made inside a torch.func transform would let BatchNorm run there on the watched call only.
            with internals.outside_func_transforms():
                buffers.update({name: buffer.clone() for name, buffer in buffers.items() if buffer is not None})


def _layer_norm(module: Any, input: Tensor) -> Tensor:
    """torch's own kernel has a wrong third derivative, which a second-order equation needs."""
    axes = tuple(range(-len(module.normalized_shape), 0))
    x = input.to(torch.promote_types(input.dtype, torch.float32))
    centred = x - x.mean(axes, keepdim=True)
    x = (centred * (centred.square().mean(axes, keepdim=True) + module.eps).rsqrt()).to(input.dtype)
    x = x if module.weight is None else x * module.weight
    return x if module.bias is None else x + module.bias

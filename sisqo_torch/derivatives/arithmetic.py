"""Keeps the training loop's speed settings out of a step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sisqo_torch import internals

_backends: Any = torch.backends
_FUSED_ATTENTION = (
    (_backends.cuda.flash_sdp_enabled, _backends.cuda.enable_flash_sdp),
    (_backends.cuda.mem_efficient_sdp_enabled, _backends.cuda.enable_mem_efficient_sdp),
    (_backends.cuda.cudnn_sdp_enabled, _backends.cuda.enable_cudnn_sdp),
)
_MATMULS = (_backends.cuda.matmul, _backends.mkldnn.matmul)
_CPU_KERNELS = (*_MATMULS, _backends.mkldnn.conv, _backends.mkldnn.rnn)
_CUDNN_KERNELS = (_backends.cudnn.conv, _backends.cudnn.rnn)


class ExactArithmetic:
    """Turns off autocast and TF32, whose rounding would stall the solves, and kernels that lack a second derivative.

    Gradient recording is off too, and backward passes run in the caller's thread. Autograd's thread for a device
    numbers the nodes that it records by its own count, so the order of sums would depend on what it did before.

    The switches are set directly, since torch's own context managers together cost as much as a small network's
    forward pass.
    """

    def __init__(self, device: torch.device, parameters: Sequence[Tensor] = ()) -> None:
        """The gradient hooks of `parameters` are off as well, since they are meant for the loss."""
        self._kind, self._parameters = device.type, parameters
        self._undo: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []

    def __enter__(self) -> None:
        try:
            if torch.is_inference_mode_enabled():
                (recording := torch.inference_mode(False)).__enter__()
                self._undo.append((recording.__exit__, (None, None, None)))
            self._switch(torch.set_grad_enabled, torch.is_grad_enabled(), False)
            self._switch(torch.autograd.set_multithreading_enabled, torch.autograd.is_multithreading_enabled(), False)
            if torch.is_autocast_enabled(self._kind):
                self._switch(lambda on: torch.set_autocast_enabled(self._kind, on), True, False)
            for is_enabled, enable in _FUSED_ATTENTION:
                self._switch(enable, is_enabled(), False)
            self._switch(_backends.cuda.enable_math_sdp, _backends.cuda.math_sdp_enabled(), True)
            for hooks in filter(None, map(internals.gradient_hooks, self._parameters)):
                self._undo.append((hooks.update, (dict(hooks),)))
                hooks.clear()
            self._forbid_reduced_precision()
            if self._kind == "cuda":
                self._forbid_tf32_in_cudnn()
            self._undo.append((torch.compiler.set_stance("force_eager").__exit__, (None, None, None)))
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        while self._undo:
            restore, arguments = self._undo.pop()
            restore(*arguments)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Go back to the caller's settings for a while."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _switch(self, setter: Callable[[Any], Any], old: object, new: object) -> None:
        if old != new:
            self._undo.append((setter, (old,)))
            setter(new)

    def _forbid_reduced_precision(self) -> None:
        kernels = _MATMULS if self._kind == "cuda" else _CPU_KERNELS
        reduced = [kernel for kernel in kernels if kernel.fp32_precision in ("tf32", "bf16")]
        if not reduced:
            return
        self._undo += [(setattr, (k, "fp32_precision", own)) for k, own in _own_precisions((*_MATMULS, *reduced))]
        # torch has two switches for this, and refuses to read the older one while they disagree.
        with suppress(RuntimeError):
            self._switch(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision(), "highest")
        for kernel in reduced:
            kernel.fp32_precision = "ieee"

    def _forbid_tf32_in_cudnn(self) -> None:
        """Both switches are set here too, since a constraint that uses `cudnn.flags` reads the older one."""
        if _backends.cudnn.conv.fp32_precision != "tf32":
            return
        self._undo += [(setattr, (k, "fp32_precision", own)) for k, own in _own_precisions(_CUDNN_KERNELS)]
        with suppress(RuntimeError):
            self._switch(partial(setattr, _backends.cudnn, "allow_tf32"), _backends.cudnn.allow_tf32, False)
        for kernel in _CUDNN_KERNELS:
            kernel.fp32_precision = "ieee"


@contextmanager
def without_cudnn() -> Iterator[None]:
    """For recurrent layers, whose cuDNN kernels have no second derivative, and in `eval()` mode no first one."""
    enabled, _backends.cudnn.enabled = _backends.cudnn.enabled, False
    try:
        yield
    finally:
        _backends.cudnn.enabled = enabled


def _own_precisions(kernels: tuple[Any, ...]) -> list[tuple[Any, str]]:
    """What each was set to. It reads as what it inherits, and writing that back would cut it off from its parents."""
    with ExitStack() as undo:
        for parent in (_backends, _backends.cudnn):  # the second stands for all of CUDA
            undo.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        return [(kernel, kernel.fp32_precision) for kernel in kernels]

"""Keeps the training loop's speed settings out of a step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

_backends: Any = torch.backends
_FUSED_ATTENTION = (
    (_backends.cuda.flash_sdp_enabled, _backends.cuda.enable_flash_sdp),
    (_backends.cuda.mem_efficient_sdp_enabled, _backends.cuda.enable_mem_efficient_sdp),
    (_backends.cuda.cudnn_sdp_enabled, _backends.cuda.enable_cudnn_sdp),
)
_MATMULS = (_backends.cuda.matmul, _backends.mkldnn.matmul)
_CPU_KERNELS = (*_MATMULS, _backends.mkldnn.conv, _backends.mkldnn.rnn)
_CUDA_KERNELS = (*_MATMULS, _backends.cudnn.conv, _backends.cudnn.rnn)


class ExactArithmetic:
    """Turns off autocast and TF32, whose rounding would stall the solves, and kernels that lack a second derivative.

    Gradient recording is off too. The switches are set directly, since torch's own context managers together cost
    as much as a small network's forward pass.
    """

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        self._undo: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []

    def __enter__(self) -> None:
        try:
            self._switch(torch.set_grad_enabled, torch.is_grad_enabled(), False)
            if torch.is_autocast_enabled(self._kind):
                self._switch(lambda on: torch.set_autocast_enabled(self._kind, on), True, False)
            for is_enabled, enable in _FUSED_ATTENTION:
                self._switch(enable, is_enabled(), False)
            self._switch(_backends.cuda.enable_math_sdp, _backends.cuda.math_sdp_enabled(), True)
            self._forbid_reduced_precision()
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
        kernels = _CUDA_KERNELS if self._kind == "cuda" else _CPU_KERNELS
        reduced = [kernel for kernel in kernels if kernel.fp32_precision in ("tf32", "bf16")]
        if not reduced:
            return
        self._undo += [(setattr, (k, "fp32_precision", k.fp32_precision)) for k in (*_MATMULS, *reduced)]
        # torch has two switches for this, and refuses to read the older one while they disagree.
        try:
            older = torch.get_float32_matmul_precision()
        except RuntimeError:
            pass
        else:
            self._switch(torch.set_float32_matmul_precision, older, "highest")
        for kernel in reduced:
            kernel.fp32_precision = "ieee"

"""A look at the intermediate results of a user's function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sisqo_torch import internals


class EachResult(TorchFunctionMode):
    """Shows `see` each new, dense and differentiable result of a torch call, as autograd has it."""

    def __init__(self, see: Callable[[Tensor], object]) -> None:
        super().__init__()
        self._see = see

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        returned = func(*args, **(kwargs or {}))
        for result in returned if isinstance(returned, tuple) else (returned,):
            if isinstance(result, Tensor):
                with internals.outside_func_transforms():
                    plain = torch.func.debug_unwrap(result)
                    if plain.grad_fn and plain.layout == torch.strided and internals.view_base(plain) is plain:
                        self._see(plain)
        return returned

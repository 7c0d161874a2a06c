"""The checkpoint format: the state as plain containers and tensors, which load under `weights_only=True`.

The field names of `State` and of the records inside it are part of the format. A new field with a default needs
nothing; any other change needs a new `FORMAT_VERSION` and a migration in `decode`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin, get_type_hints

import torch
from torch import Tensor

from sisqo_torch.optim.state import State
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.step.jacobian_cache import JacobianCache

FORMAT_VERSION = 1
KEY = "sisqo"


def describe(method: str, parameters: Sequence[Tensor], names: list[str], shard: tuple[int, int]) -> dict[str, Any]:
    """What must match between the optimizer that saves and the one that loads."""
    return {
        "optimizer": method,
        "parameter shapes": [tuple(parameter.shape) for parameter in parameters],
        "constraint names": names,
        "shard (rank, world size)": shard,
    }


def encode(state: State, problem: dict[str, Any], differenced: list[str]) -> dict[str, Any]:
    """`differenced` names the constraints whose Jv comes from finite differences."""
    return {"format_version": FORMAT_VERSION, "problem": problem, "state": _plain(state), "differenced": differenced}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    if hasattr(value, "_asdict"):
        return {name: _plain(item) for name, item in value._asdict().items()}
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value


def decode(state_dict: dict[str, Any], problem: dict[str, Any]) -> tuple[State, list[str]]:
    """Undo `encode`, if the checkpoint is for `problem`."""
    if KEY not in state_dict:
        raise ValueError(f"This state dict was not saved by {problem['optimizer']}: it has no '{KEY}' entry.")
    saved = state_dict[KEY]
    if saved.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {saved.get('format_version')!r}, but this release of sisqo_torch "
            f"reads version {FORMAT_VERSION}. Upgrade sisqo_torch."
        )
    try:
        for aspect, here in problem.items():
            if _listed(saved["problem"][aspect]) != _listed(here):
                raise mismatch(aspect, saved["problem"][aspect], here)
        return _restored(State, saved["state"]), list(saved["differenced"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"The checkpoint is damaged: {error!r}.") from error


def mismatch(aspect: str, saved: Any, here: Any) -> ValueError:
    if isinstance(saved, list) and len(saved) == len(here) > 4:
        index = next(i for i, (a, b) in enumerate(zip(saved, here, strict=True)) if _listed(a) != _listed(b))
        aspect, saved, here = f"{aspect} at position {index}", saved[index], here[index]
    return ValueError(f"The checkpoint is for a different problem. Mismatch in {aspect}: saved {saved}, here {here}.")


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple | list) else value


def _restored(annotation: Any, value: Any) -> Any:
    """Undo `_plain`. The annotations say which dicts were records."""
    if get_origin(annotation) is tuple:
        return tuple(_restored(get_args(annotation)[0], item) for item in value)
    kinds: tuple[Any, ...] = (annotation, *get_args(annotation))
    for kind in kinds:
        if value is not None and (hasattr(kind, "_fields") or hasattr(kind, "__dataclass_fields__")):
            hints = get_type_hints(kind)
            return kind(**{name: _restored(hints[name], item) for name, item in value.items()})
    return value


def moved(state: State, device: torch.device, dtype: torch.dtype) -> State:
    """Return the state on `device`, for parameters of `dtype`."""
    memory = state.memory
    if memory is None:
        return state
    dtypes: set[torch.dtype] = set()
    _mapped(state, lambda tensor: dtypes.add(tensor.dtype))
    if memory.y.dtype == dtype and (torch.float64 not in dtypes or widest_dtype(device) == torch.float64):
        return _mapped(state, lambda tensor: tensor.to(device))
    # The cached Jacobian mixes dtypes, and is only as accurate as the old ones: the next step forms it anew.
    state = state._replace(memory=memory._replace(cache=JacobianCache()))
    return _mapped(state, lambda tensor: (tensor.to(dtype) if tensor.is_floating_point() else tensor).to(device))


def _mapped(value: Any, function: Callable[[Tensor], Any]) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if not isinstance(value, tuple):
        return value
    items = [_mapped(item, function) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)

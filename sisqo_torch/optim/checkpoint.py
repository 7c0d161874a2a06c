"""The checkpoint format: the state as plain containers and tensors, which load under `weights_only=True`.

The field names of the records below are part of the format. A new field with a default needs nothing; any other
change needs a new `FORMAT_VERSION` and a migration in `decode`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import Leaf
from sisqo_torch.linalg.lbfgs import SecantPairs
from sisqo_torch.linalg.spectral import Spectrum
from sisqo_torch.optim.alerts import Alerts
from sisqo_torch.optim.gentle_start import GentleStart
from sisqo_torch.optim.state import Moments, State
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.report import Report
from sisqo_torch.step.jacobian_cache import JacobianCache
from sisqo_torch.step.records import Memory

FORMAT_VERSION = 1
KEY = "sisqo"

_RECORDS: dict[str, Callable[..., Any]] = {
    "memory": Memory,
    "cache": JacobianCache,
    "spectrum": Spectrum,
    "alerts": Alerts,
    "report": Report,
    "moments": Moments,
    "gentle_start": GentleStart,
    "pairs": SecantPairs,
}


def describe(method: str, parameters: Sequence[Tensor], names: list[str], shard: tuple[int, int]) -> dict[str, Any]:
    """What must match between the optimizer that saves and the one that loads."""
    return {
        "optimizer": method,
        "parameter shapes": [tuple(parameter.shape) for parameter in parameters],
        "constraint names": names,
        "shard (rank, world size)": shard,
    }


def encode(state: State, problem: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "problem": problem, "state": _plain(state)}


def _plain(value: Any) -> Any:
    if isinstance(value, Report):
        return dataclasses.asdict(value)
    if hasattr(value, "_asdict"):
        return {name: _plain(item) for name, item in value._asdict().items()}
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value


def decode(state_dict: dict[str, Any], problem: dict[str, Any]) -> State:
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
        state: State = _record(State, saved["state"])
        leaves = tuple(
            Leaf(leaf["name"], tuple(leaf["shape"]), leaf["is_complex"]) for leaf in saved["state"]["leaves"]
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"The checkpoint is damaged: {error!r}.") from error
    return state._replace(leaves=leaves, trainable=tuple(state.trainable))


def mismatch(aspect: str, saved: Any, here: Any) -> ValueError:
    if isinstance(saved, list) and len(saved) == len(here) > 4:
        index = next(i for i, (a, b) in enumerate(zip(saved, here, strict=True)) if _listed(a) != _listed(b))
        aspect, saved, here = f"{aspect} at position {index}", saved[index], here[index]
    return ValueError(f"The checkpoint is for a different problem. Mismatch in {aspect}: saved {saved}, here {here}.")


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple | list) else value


def _record(kind: Callable[..., Any], fields: dict[str, Any]) -> Any:
    nested = {
        name: _record(_RECORDS[name], item)
        for name, item in fields.items()
        if name in _RECORDS and isinstance(item, dict)
    }
    return kind(**fields | nested)


def moved(state: State, device: torch.device, dtype: torch.dtype) -> State:
    """Return the state on `device` and in `dtype`. A dense Jacobian keeps the widest dtype that the device has."""
    if state.memory is None:
        return state
    cache = state.memory.cache
    cache = _cast(cache, device, dtype if cache.matrix is None else widest_dtype(device))
    state = _cast(state._replace(memory=state.memory._replace(cache=JacobianCache())), device, dtype)
    assert state.memory is not None
    scale = None if cache.scale is None else cache.scale.to(dtype)
    return state._replace(memory=state.memory._replace(cache=cache._replace(scale=scale)))


def _cast(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype).to(device)
    return type(value)(*(_cast(item, device, dtype) for item in value)) if hasattr(value, "_asdict") else value

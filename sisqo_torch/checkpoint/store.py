"""`optimizer.state`, which holds all that an optimizer remembers.

Each parameter has its own tensors, as in torch's optimizers. The first trainable one also holds the record of what
belongs to the whole problem. The record stands in a tuple, which `torch.distributed.checkpoint` saves as one object:
it would load a dict key by key and shape by shape, into a new optimizer that has neither yet.
"""

from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from sisqo_torch.checkpoint.states import State
from sisqo_torch.flat import FlatParameters, as_real
from sisqo_torch.groups import Groups
from sisqo_torch.ranks import Ranks, widest_dtype

Entries = MutableMapping[Tensor, dict[str, Any]]

S = TypeVar("S", bound=State)
RECORD = "sisqo"


def record_key(ranks: Ranks) -> str:
    """A distributed checkpoint keeps one rank's value for each key, and shards differ."""
    return "_".join([RECORD, f"rank{ranks.rank}"]) if ranks.sharded else RECORD


def find_record(entries: MutableMapping[Any, dict[str, Any]]) -> dict[str, Any] | None:
    return next(
        (value[0] for entry in entries.values() for key, value in entry.items() if key.startswith(RECORD)), None
    )


def own_entry(entries: Entries, parameter: Tensor, moments: Sequence[str]) -> dict[str, Any]:
    """Return the parameter's own part of the state, with zeros for what is missing."""
    entry = {key: value for key, value in entries.get(parameter, {}).items() if not key.startswith(RECORD)}
    entry["step"] = int(entry.get("step", 0))
    for name in moments:
        if name not in entry:
            like = as_real(parameter.detach())
            entry[name] = like.new_zeros(like.shape, dtype=torch.promote_types(like.dtype, torch.float32))
    return entry


def opened(
    entries: Entries, groups: Groups, kind: type[S], moments: Sequence[str]
) -> tuple[S, dict[Tensor, dict[str, Any]]]:
    """Return working copies of the state and of the trainable parameters' own entries, fitted to those."""
    flat = groups.flat
    state = moved(kind.from_record(find_record(entries) or {}), flat, only_if_needed=True)
    state.fit_to_parameters(groups.trainable)
    return state, {parameter: own_entry(entries, parameter, moments) for parameter in flat.tensors}


def commit(entries: Entries, own: dict[Tensor, dict[str, Any]], record: dict[str, Any], key: str) -> None:
    """Install the parameters' new entries, with the record in the first of them. No earlier dict is changed."""
    others = {
        parameter: {name: value for name, value in entry.items() if not name.startswith(RECORD)}
        for parameter, entry in (entries.items() if len(entries) != len(own) else ())
    }
    next(iter(own.values()))[key] = (record,)
    entries.update(others | own)


def moved(state: S, flat: FlatParameters, only_if_needed: bool = False) -> S:
    """Return the state with the device and dtype of the flat vector."""
    y, device, dtype = state.warm_start.y, flat.device, flat.dtype
    if only_if_needed and y is not None and (y.device, y.dtype) == (device, dtype):
        return state
    dtypes: set[torch.dtype] = set()
    _mapped(state.as_record(), lambda tensor: dtypes.add(tensor.dtype))
    if y is None or y.dtype != dtype or (torch.float64 in dtypes and widest_dtype(device) != torch.float64):
        state.forget("dtype")  # a kept Jacobian mixes dtypes, and is only as accurate as the old ones
        state = state.from_record(_mapped(state.as_record(), lambda tensor: tensor.to(dtype)))
    return state.from_record(_mapped(state.as_record(), lambda tensor: tensor.to(device)))


def placed(entries: dict[Tensor, dict[str, Any]], flat: FlatParameters) -> dict[Tensor, dict[str, Any]]:
    """Return copies of the parameters' own entries, with the device and dtype of the flat vectors."""
    return _mapped(entries, lambda tensor: tensor.to(flat.dtype, copy=True).to(flat.device))


def _mapped(value: Any, function: Callable[[Tensor], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_mapped(item, function) for item in value)
    return function(value) if isinstance(value, Tensor) else value

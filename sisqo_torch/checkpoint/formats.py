"""The checkpoint format: `optimizer.state` with its shared record packed, all of which loads under `weights_only=True`.

The fields of the parts in `states.py` are the format. A new one needs nothing, since it has a default; any other change
needs a new `FORMAT_VERSION` and a migration.
"""

from collections.abc import Sequence
from json import JSONDecodeError
from typing import Any

from torch import Tensor

from sisqo_torch.checkpoint import format1, format2
from sisqo_torch.checkpoint.packing import packed, unpacked
from sisqo_torch.checkpoint.store import RECORD, find_record
from sisqo_torch.flat import as_real
from sisqo_torch.ranks import Ranks

FORMAT_VERSION = 3


def describe(method: str, parameters: Sequence[Tensor], names: list[str], ranks: Ranks) -> dict[str, Any]:
    """What must match between the optimizer that saves and the one that loads."""
    return {
        "optimizer": method,
        "parameter shapes": [tuple(parameter.shape) for parameter in parameters],
        "constraint names": names,
        "shard (rank, world size)": (ranks.rank, ranks.size) if ranks.sharded else (0, 1),
    }


def header(problem: dict[str, Any], differenced: Sequence[str], unfactored: Sequence[str]) -> dict[str, Any]:
    """These name the functions whose Jv comes from finite differences, and those whose J does not come in factors."""
    routes = {"finite_differences": list(differenced), "unfactored": list(unfactored)}
    return {"format_version": FORMAT_VERSION, "problem": problem} | routes


def encode(state_dict: dict[str, Any], members: Sequence[int] | None) -> None:
    """Pack the record in a state dict that torch has made, whose entries are the optimizer's own.

    Those of the parameters that are not `members` of the flat vector are copied, since steps change them in place.
    """
    for key, entry in state_dict["state"].items():
        if members is not None and key not in members:
            entry = {name: value.clone() if isinstance(value, Tensor) else value for name, value in entry.items()}
            state_dict["state"][key] = entry
        for name in (name for name in entry if name.startswith(RECORD)):
            state_dict["state"][key] = entry | {name: ({"format_version": FORMAT_VERSION} | packed(entry[name][0]),)}


def decode(
    state_dict: dict[str, Any], problem: dict[str, Any], parameters: Sequence[Tensor], moments: Sequence[str]
) -> tuple[dict[Tensor, dict[str, Any]], dict[str, Any]]:
    """Return each parameter's own entry and the shared record, if the checkpoint is for `problem`."""
    try:
        record = state_dict.get(RECORD) or find_record(state_dict.get("state", {}))
        if record is None:
            raise ValueError(f"This state dict was not saved by {problem['optimizer']}: it has no '{RECORD}' entry.")
        if (version := record.get("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"The checkpoint has format version {version!r}, but this release of sisqo_torch reads versions up to "
                f"{FORMAT_VERSION}. Upgrade sisqo_torch."
            )
        record = unpacked(record) if version == FORMAT_VERSION else record
        for aspect, present in problem.items():
            if _listed(record["problem"][aspect]) != _listed(present):
                raise mismatch(aspect, record["problem"][aspect], present)
        if version == 1:
            entries, state = format1.migrated(record["state"], parameters)
            return entries, format2.migrated(state) | header(problem, record["differenced"], ())
        record = format2.migrated(record) if version == 2 else record
        keys = [key for group in state_dict["param_groups"] for key in group["params"]]
        saved = {
            p: state_dict["state"][key] for key, p in zip(keys, parameters, strict=True) if key in state_dict["state"]
        }
        # torch's distributed checkpoints leave out the entries of frozen parameters.
        for index in record.get("layout", {}).get("trainable") or ():
            if parameters[index].requires_grad and parameters[index] not in saved:
                raise KeyError(f"the entry of parameter {index}")
        entries = {parameter: _own_part(entry, parameter, moments) for parameter, entry in saved.items()}
        return entries, record | header(problem, record["finite_differences"], record.get("unfactored", ()))
    except (KeyError, IndexError, TypeError, AttributeError, JSONDecodeError) as error:
        raise ValueError(f"The checkpoint is damaged: {error!r}.") from error


def _own_part(entry: dict[str, Any], parameter: Tensor, moments: Sequence[str]) -> dict[str, Any]:
    if missing := [name for name in moments if name not in entry]:
        raise KeyError(*missing)
    for name, value in entry.items():
        if isinstance(value, Tensor) and value.ndim and value.shape != as_real(parameter).shape:
            raise TypeError(f"{name} has shape {tuple(value.shape)}, and its parameter {tuple(parameter.shape)}")
    return {name: value for name, value in entry.items() if not name.startswith(RECORD)} | {"step": int(entry["step"])}


def mismatch(aspect: str, saved: Any, present: Any) -> ValueError:
    if isinstance(saved, list) and len(saved) == len(present) > 4:
        index = next(i for i, (a, b) in enumerate(zip(saved, present, strict=True)) if _listed(a) != _listed(b))
        aspect, saved, present = f"{aspect} at position {index}", saved[index], present[index]
    return ValueError(
        f"The checkpoint is for a different problem. Mismatch in {aspect}: saved {saved}, here {present}."
    )


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple | list) else value

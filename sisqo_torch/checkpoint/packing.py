"""The shared record as one string and a flat dict of tensors.

torch's distributed checkpoint tools flatten nested containers and merge them with the loading optimizer's own. That
drops empty ones, turns tuples into lists and leaves stale entries in, none of which can happen to a string.
"""

import json
from typing import Any

from torch import Tensor


def packed(record: dict[str, Any]) -> dict[str, Any]:
    tensors: dict[str, Tensor] = {}

    def tagged(value: Any) -> Any:
        if isinstance(value, Tensor):
            tensors[key := str(len(tensors))] = value if value.ndim else value[None]  # the tools lose track of a scalar
            return {"tensor" if value.ndim else "scalar": key}
        if isinstance(value, dict):
            return {"dict": [[tagged(key), tagged(item)] for key, item in value.items()]}
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(tagged, value))}
        return value

    # A constraint's key may be any object. Its name serves until the next step sees the object again.
    return {"record": json.dumps(tagged(record), default=str), "tensors": tensors}


def unpacked(saved: dict[str, Any]) -> dict[str, Any]:
    def untagged(node: dict[str, Any]) -> Any:
        ((tag, content),) = node.items()
        if tag in ("tensor", "scalar"):
            return saved["tensors"][content] if tag == "tensor" else saved["tensors"][content][0]
        return {"dict": dict, "tuple": tuple, "list": list}[tag](content)

    return json.loads(saved["record"], object_hook=untagged)

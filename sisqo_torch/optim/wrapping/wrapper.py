"""An optimizer that stands in front of another, and shares its groups and its state."""

import copy
from typing import Any

from torch import Tensor
from torch.optim.optimizer import Optimizer

from sisqo_torch import internals
from sisqo_torch.checkpoint.packing import packed, unpacked
from sisqo_torch.checkpoint.store import RECORD


class Wrapper(Optimizer):
    """Its checkpoint is the inner optimizer's, with one more item in the first parameter's entry.

    torch's distributed checkpoints keep nothing outside those entries and the groups.
    """

    def __init__(self, inner: Optimizer) -> None:
        self.__setstate__({"inner": inner})
        self.inner = inner

    # These are looked up each time, since loading a checkpoint replaces them.
    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.inner.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.inner.param_groups = groups

    @property
    def state(self) -> Any:
        return self.inner.state

    @state.setter
    def state(self, state: Any) -> None:
        self.inner.state = state

    @property
    def defaults(self) -> dict[str, Any]:
        return self.inner.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.inner.defaults = defaults

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.inner.add_param_group(param_group)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _own_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _check_own_state(self, record: dict[str, Any]) -> None:
        raise NotImplementedError

    def _load_own_state(self, record: dict[str, Any] | None) -> None:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        def fill(_: Optimizer, __: dict[str, Any]) -> dict[str, Any]:
            saved = self.inner.state_dict()
            first = next((index for index, p in enumerate(self._parameters()) if p.requires_grad), 0)
            entry = saved["state"].get(first, {}) | {RECORD: (packed(self._own_state()),)}
            return saved | {"state": saved["state"] | {first: entry}}

        with self.register_state_dict_post_hook(fill, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load its own state dict, or one of the inner optimizer alone. One for another problem changes nothing."""
        entries, record = {}, None
        for key, entry in state_dict["state"].items():
            if RECORD in entry:
                (saved,) = entry[RECORD]
                record = unpacked(saved) if "record" in saved else saved
                self._check_own_state(record)
            if own := {name: value for name, value in entry.items() if name != RECORD}:
                entries[key] = own
        self.inner.load_state_dict(state_dict | {"state": entries})
        self._load_own_state(copy.deepcopy(record))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name != "step" and not internals.is_torchs_hook_table(name)
        }

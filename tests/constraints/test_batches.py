"""Batches of any kind reach the device. The meta device stands in for one."""

from collections import OrderedDict, UserDict, defaultdict, namedtuple
from dataclasses import dataclass, field
from types import MappingProxyType

import pytest
import torch
from torch.nn.utils.rnn import pack_sequence

from sisqo_torch.constraints.batches import Batches, size_of

META = torch.device("meta")
Pair = namedtuple("Pair", ["x", "name"])


@dataclass(frozen=True)
class Derived:
    name: str
    x: torch.Tensor = field(init=False, default_factory=lambda: torch.ones(3))


@dataclass(slots=True)
class Slotted:
    x: torch.Tensor


class Plain:
    def __init__(self):
        self.itself, self.x, self.model = self, torch.ones(3), torch.nn.Linear(1, 1)


class MovesInPlace(Plain):
    def to(self, device):
        self.x = self.x.to(device)
        return self


BATCHES = {
    "nested": (lambda: [("a", {"x": torch.ones(3)})], lambda batch: batch[0][1]["x"]),
    "named tuple": (lambda: Pair(torch.ones(3), "a"), lambda batch: batch.x),
    "defaultdict": (lambda: defaultdict(list, x=torch.ones(3)), lambda batch: batch["x"] if batch["y"] == [] else None),
    "OrderedDict": (lambda: OrderedDict(x=torch.ones(3)), lambda batch: batch["x"]),
    "UserDict": (lambda: UserDict(x=torch.ones(3)), lambda batch: batch["x"]),
    "read-only mapping": (lambda: MappingProxyType({"x": torch.ones(3)}), lambda batch: batch["x"]),
    "init=False": (lambda: Derived("a"), lambda batch: batch.x),
    "slots": (lambda: Slotted(torch.ones(3)), lambda batch: batch.x),
    "plain object": (Plain, lambda batch: batch.x),
    "its own to()": (MovesInPlace, lambda batch: batch.x),
    "PackedSequence": (lambda: (pack_sequence([torch.ones(2), torch.ones(1)]),), lambda batch: batch[0].data),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_copy_is_moved_and_keeps_its_type(name):
    make, tensor_in = BATCHES[name]
    batch = make()
    batches = Batches("", [batch])
    moved = batches.draw(META)
    assert type(moved) is type(batch) and tensor_in(moved).is_meta and tensor_in(batch).is_cpu
    assert batches.draw(torch.device("cpu")) is batch and size_of(batch) == 3


def test_what_belongs_elsewhere_stays_there():
    packed, plain = Batches("", [(pack_sequence([torch.ones(2)]), Plain())]).draw(META)
    assert packed.batch_sizes.is_cpu and plain.model.weight.is_cpu

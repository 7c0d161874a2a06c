"""Reductions and host reads that give every process the same answer."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from typing import Any, Literal, get_args

import torch
import torch.distributed as dist
from torch import Tensor

Distribution = Literal["replicated", "sharded", "off"]
_NOTHING = nullcontext()
_LONG = 2**15  # entries; from here on a temporary costs more than two extra calls


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device that lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def largest(vector: Tensor) -> Tensor:
    """Return the ∞-norm, which is 0 for an empty vector."""
    if vector.numel() >= _LONG:
        least, most = torch.aminmax(vector)
        return torch.maximum(most, -least)
    return vector.abs().max() if vector.numel() else vector.new_zeros(())


def as_rows(values: list[float], width: int) -> list[list[float]]:
    """Undo the flattening of a matrix that has been read."""
    return [values[first : first + width] for first in range(0, len(values), width)]


class Reading:
    """Values that travel to the host with the next read. Asking for them sooner makes that read."""

    def __init__(
        self, ranks: "Ranks", sums: Sequence[Tensor], maxima: Sequence[Tensor], check: Callable[..., None] | None
    ) -> None:
        self._ranks, self.sums, self.maxima, self.check = ranks, sums, maxima, check
        self.received: list[float] | None = None

    @property
    def values(self) -> list[float]:
        """The entries of `sums` and then those of `maxima`."""
        if self.received is None:
            self._ranks.read()
        assert self.received is not None
        return self.received


class Ranks:
    """A single process. Every branch of a step is taken on values that came through `read`."""

    rank = 0
    size = 1
    sharded = False

    def __init__(self, batches: bool = True) -> None:
        """One that `batches` its reads serves a single step, so that nothing is left waiting if that fails."""
        self._batches = batches
        self._waiting: list[Reading] = []

    def total(self, partial: Tensor) -> Tensor:
        """Sum, in place, a quantity to which each shard of the constraint rows contributes."""
        return partial

    def highest(self, partial: Tensor) -> Tensor:
        """The same for a maximum."""
        return partial

    def common(self, choice: Tensor) -> Tensor:
        """Return the first rank's choice among rows that all ranks hold. Their own may differ by their rounding."""
        return choice

    def pooled(self, own: Tensor) -> Tensor:
        """Sum, in place, what each rank found on its own data."""
        return own

    def request(
        self, sums: Sequence[Tensor] = (), maxima: Sequence[Tensor] = (), check: Callable[..., None] | None = None
    ) -> Reading:
        """Ask for `sums` added over shards, and `maxima` at their largest. `check` sees them first, and may raise."""
        self._waiting.append(reading := Reading(self, sums, maxima, check))
        if not self._batches:
            self.read()
        return reading

    def read(self, sums: Sequence[Tensor] = (), maxima: Sequence[Tensor] = ()) -> list[float]:
        """Bring these to the host, and all that has been requested, in one transfer."""
        readings, self._waiting = [*self._waiting, Reading(self, sums, maxima, None)], []
        all_sums = [tensor.reshape(-1) for each in readings for tensor in each.sums]
        all_maxima = [tensor.reshape(-1) for each in readings for tensor in each.maxima]
        values = self._transferred(all_sums, all_maxima)
        added, highest = iter(values), iter(values[_entries(all_sums) :])
        for each in readings:
            each.received = [*islice(added, _entries(each.sums)), *islice(highest, _entries(each.maxima))]
            each.sums = each.maxima = ()
        for each in readings:
            check, each.check = each.check, None  # it may refer back to the reading, and so keep a graph alive
            if check is not None:
                check(*each.values)
        return readings[-1].values

    def _transferred(self, sums: list[Tensor], maxima: list[Tensor]) -> list[float]:
        vectors = sums + maxima
        return (torch.cat(vectors) if len(vectors) > 1 else vectors[0]).tolist() if vectors else []

    def agree(self, *values: float) -> list[float]:
        """Return the largest of each of these host values over the ranks."""
        return list(values)

    def place(self, count: int) -> tuple[int, int]:
        """Given `count` rows on this shard, return how many the shards before it have, and all of them."""
        return 0, count

    def stacked(self, own: Tensor) -> Tensor:
        """Return the rows of all shards, in the order of their ranks."""
        if not self.sharded:
            return own
        first, count = self.place(len(own))
        rows = own.new_zeros(count, *own.shape[1:])
        rows[first : first + len(own)] = own
        return self.total(rows)

    def share(self, vector: Tensor) -> Tensor:
        """Return the first rank's copy of a vector that all ranks computed."""
        return vector

    def together(self) -> AbstractContextManager[None]:
        """Raise on every rank if the body, which must not communicate, raises on any."""
        return _NOTHING

    def reporting(self) -> AbstractContextManager[None]:
        """The same for a body that may communicate. A rank that fails does not wait for the others."""
        return _NOTHING

    def defer(self, error: Exception) -> None:
        """Raise `error` at the next point where all ranks can stop. Until then the caller passes on NaN."""
        raise error

    def guarded(self, operator: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """Defer the errors of a user's operator."""

        def product(v: Tensor) -> Tensor:
            try:
                return operator(v)
            except Exception as error:
                self.defer(error)
                return torch.full_like(v, math.nan)

        return product


def _entries(tensors: Sequence[Tensor]) -> int:
    return sum(map(Tensor.numel, tensors))


class ProcessGroupRanks(Ranks):
    """The processes of a `torch.distributed` group, which hold the same constraints or a shard of them each."""

    def __init__(self, group: "dist.ProcessGroup | None", sharded: bool, device: torch.device) -> None:
        super().__init__()
        self.group, self.sharded, self.device = group, sharded, device
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        self._deferred: Exception | None = None

    def total(self, partial: Tensor) -> Tensor:
        return self.pooled(partial) if self.sharded else partial

    def highest(self, partial: Tensor) -> Tensor:
        if self.sharded:
            dist.all_reduce(partial, dist.ReduceOp.MAX, group=self.group)
        return partial

    def common(self, choice: Tensor) -> Tensor:
        return choice if self.sharded else self.share(choice)

    def pooled(self, own: Tensor) -> Tensor:
        dist.all_reduce(own, group=self.group)
        return own

    def _transferred(self, sums: list[Tensor], maxima: list[Tensor]) -> list[float]:
        failed = torch.full((1,), self._deferred is not None, dtype=widest_dtype(self.device), device=self.device)
        local = torch.cat([*sums, *maxima, failed])
        gathered = local.new_empty(self.size, len(local))
        dist.all_gather(list(gathered), local, group=self.group)
        *columns, failures = gathered.T.tolist()
        if any(failures):
            error, self._deferred = self._deferred, None
            raise error or _failure_on(failures.index(1.0))
        added = _entries(sums) if self.sharded else 0
        return [
            sum(column) if index < added or any(map(math.isnan, column)) else max(column)
            for index, column in enumerate(columns)
        ]

    def agree(self, *values: float) -> list[float]:
        return self.read(maxima=[torch.tensor(values, dtype=widest_dtype(self.device), device=self.device)])

    def place(self, count: int) -> tuple[int, int]:
        if not self.sharded:
            return 0, count
        counts = self.agree(*(count * (rank == self.rank) for rank in range(self.size)))
        return round(sum(counts[: self.rank])), round(sum(counts))

    def share(self, vector: Tensor) -> Tensor:
        dist.broadcast(vector, group=self.group, group_src=0)
        return vector

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.defer(error)
        self.read()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        # A collective would hang for good if another rank were waiting in DDP's, so this goes through the store.
        group: Any = self.group or dist.group.WORLD
        store = dist.PrefixStore("sisqo", group.get_group_store())
        call = store.add(f"calls/{self.rank}", 1)
        try:
            yield
        except Exception:
            store.set(f"{call}/{self.rank}", "failed")
            raise
        store.set(f"{call}/{self.rank}", "done")
        outcomes = store.multi_get([f"{call}/{rank}" for rank in range(self.size)])
        store.delete_key(f"{call - 1}/{self.rank}")
        if b"failed" in outcomes:
            raise _failure_on(outcomes.index(b"failed"))

    def defer(self, error: Exception) -> None:
        self._deferred = self._deferred or error


def _failure_on(rank: int) -> RuntimeError:
    return RuntimeError(f"The step failed on rank {rank}, whose error names the cause.")


def connect(distribution: Distribution, group: "dist.ProcessGroup | None", device: torch.device) -> Ranks:
    if distribution not in get_args(Distribution):
        raise ValueError(f"Invalid distributed: {distribution!r} (expected 'replicated', 'sharded' or 'off')")
    if distribution == "off" or not (dist.is_available() and dist.is_initialized()) or dist.get_world_size(group) == 1:
        return Ranks()
    return ProcessGroupRanks(group, distribution == "sharded", device)


ALONE = Ranks(batches=False)

"""Turns a recording into straight-line Python, in which each operation runs as seldom as it can.

There are three stages, written as nested functions: operations on constants run once, those that depend on the point
run once per linearization, and only those that depend on the vector run for every product.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.recording import Operation, Recording, Untraceable, Window
from sisqo_torch.linalg.system import Operator

_CONSTANT, _POINT, _VECTOR = range(3)

Replay = Callable[..., tuple[Tensor, Operator]]  # the inputs but the last ↦ (value, last input ↦ product)


def compile_replay(recording: Recording, value: Window | None, product: Window | None) -> Replay:
    """The recording's last input is the vector. Inputs must be laid out in memory as the recorded ones were."""
    if recording.refusal is not None:
        raise Untraceable(recording.refusal)
    operations = _needed(recording.operations, {window.storage for window in (value, product) if window})
    stages = _stages(recording, operations)
    if value is not None and stages[value.storage] == _VECTOR:
        raise Untraceable("its backward pass overwrites its value")
    source = _Source(recording, stages)
    for operation in operations:
        source.add(operation)
    return source.compile(value, product)


def _written(operation: Operation) -> list[int]:
    return [*operation.overwrites, *(window.storage for window in operation.creates if window)]


def _needed(operations: list[Operation], live: set[int]) -> list[Operation]:
    kept = []
    for operation in reversed(operations):
        if not live.isdisjoint(_written(operation)):
            live.update(window.storage for window in operation.reads)
            kept.append(operation)
    return kept[::-1]


def _stages(recording: Recording, operations: list[Operation]) -> list[int]:
    """Return, for each storage, the earliest stage in which all writes to it can run."""
    stages = [_CONSTANT] * len(recording.roots)
    outside = {*recording.captured, *(window.storage for window in recording.inputs)}
    if any(outside.intersection(operation.overwrites) for operation in recording.operations):
        raise Untraceable("it changes a tensor from outside in place")
    for storage in outside:
        stages[storage] = _POINT
    stages[recording.inputs[-1].storage] = _VECTOR
    while True:
        before = stages.copy()
        latest_reader = [_CONSTANT] * len(stages)  # a write must not move ahead of an earlier read
        for operation in operations:
            written = _written(operation)
            stage = max(
                *(stages[window.storage] for window in operation.reads),
                *(stages[storage] for storage in written),
                *(latest_reader[storage] for storage in written),
            )
            for storage in written:
                stages[storage] = stage
            for window in operation.reads:
                latest_reader[window.storage] = max(latest_reader[window.storage], stage)
        if stages == before:
            return stages


class _Source:
    """The text of the three stages. Only names made up here enter it; all objects go through the namespace."""

    def __init__(self, recording: Recording, stages: list[int]) -> None:
        self._recording, self._stages = recording, stages
        self._namespace: dict[str, Any] = {}
        self._lines: list[list[str]] = [[], [], []]
        self._names: dict[Window, str] = {}
        self._last_use: dict[Window, tuple[int, int]] = {}  # stage and line
        for index, window in enumerate(recording.inputs):
            self._names.setdefault(window, f"input{index}")
        for storage, tensor in recording.captured.items():
            root = recording.roots[storage]
            self._names[root] = self._object(tensor.detach().as_strided(root.shape, root.stride, root.offset))
        self._given = set(self._names)

    def add(self, operation: Operation) -> None:
        stage = self._stages[_written(operation)[0]]
        arguments = [self._text(value) for value in operation.args]
        arguments += [f"{name}={self._text(value)}" for name, value in operation.kwargs.items()]
        targets = ", ".join(self._new_name(window) if window else "_" for window in operation.creates)
        targets = f"[{targets}]" if operation.returns_sequence else targets
        self._emit(stage, f"{targets} = {self._object(operation.kernel)}({', '.join(arguments)})", operation.reads)

    def compile(self, value: Window | None, product: Window | None) -> Replay:
        value_text, product_text = self._result(value, _POINT), self._result(product, _VECTOR)
        for window, (stage, line) in self._last_use.items():
            if stage == self._stages[window.storage] and window not in (value, product) and window not in self._given:
                self._lines[stage][line] += f"; del {self._names[window]}"
        *inputs, vector = (f"input{index}" for index in range(len(self._recording.inputs)))
        constant, point, linear = self._lines
        text = [
            *constant,
            f"def at_point({', '.join(inputs)}):",
            *(f" {line}" for line in point),
            f" def product({vector}):",
            *(f"  {line}" for line in linear),
            f"  return {product_text}",
            f" return {value_text}, product",
        ]
        with below_autograd():
            exec(compile("\n".join(text), "<sisqo_torch trace>", "exec"), self._namespace)
        return self._namespace.pop("at_point")

    def _result(self, window: Window | None, stage: int) -> str:
        """Callers may overwrite a result, so it must not be memory that outlives the call."""
        if window is None:
            return "None"
        fresh = self._stages[window.storage] == stage and self._recording.roots[window.storage] not in self._given
        return self._text(window) + ("" if fresh else ".clone()")

    def _text(self, value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(self._text, value))}]"
        if not isinstance(value, Window):
            return self._object(value)
        if value not in self._names:
            root = self._recording.roots[value.storage]
            view = f"{self._names[root]}.as_strided({value.shape}, {value.stride}, {value.offset})"
            self._emit(self._stages[value.storage], f"{self._new_name(value)} = {view}", [root])
        return self._names[value]

    def _emit(self, stage: int, line: str, reads: list[Window]) -> None:
        place = (stage, len(self._lines[stage]))
        self._lines[stage].append(line)
        for window in reads:
            self._last_use[window] = max(self._last_use.get(window, place), place)

    def _new_name(self, window: Window) -> str:
        return self._names.setdefault(window, f"tensor{len(self._names)}")

    def _object(self, value: object) -> str:
        name = f"object{len(self._namespace)}"
        self._namespace[name] = value
        return name


def below_autograd() -> Any:
    """The level at which the operations were recorded. Skipping autograd's bookkeeping also saves time."""
    return torch._C._AutoDispatchBelowADInplaceOrView()

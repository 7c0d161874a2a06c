"""Logs every step's report to TensorBoard."""

from typing import Any, Protocol

from torch.utils.hooks import RemovableHandle

from sisqo_torch.diagnostics.report import Report
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.constrained import Constrained

__all__ = ["attach"]

_FIELDS = (
    "violation",
    "active_rows",
    "active_bounds",
    "merit_parameter",
    "ratio_parameter",
    "step_size",
    "beta",
    "cg_iterations",
    "minres_iterations",
    "jacobian_products",
    "damping",
    "hessian_shift",
    "fallback",
    "gentle_start",
)
_TEST_NUMBERS = {None: 0, "TT1": 1, "TT2": 2}


class _Writer(Protocol):
    def add_scalar(self, tag: str, scalar_value: float, global_step: int, /) -> Any: ...


def attach(
    optimizer: ConstrainedOptimizer | Constrained, writer: _Writer, *, prefix: str = "sisqo", every: int = 1
) -> RemovableHandle:
    """Write scalars to a `SummaryWriter` after every `every`-th step. Call `.remove()` on the result to stop.

    The tags are `<prefix>/<field of Report>`, `<prefix>/violation/<constraint name>` and `<prefix>/test`, which is
    1 for TT1, 2 for TT2 and 0 for neither. Expectations add `<prefix>/estimate/<name>/<row>`, and the same for
    `standard_error`.
    """
    inner = getattr(optimizer, "optimizer", optimizer)  # Accelerate and Lightning wrap it
    if not isinstance(inner, ConstrainedOptimizer | Constrained):
        raise TypeError(f"{type(inner).__name__} has no report to log. Pass one of sisqo_torch's optimizers.")
    if not callable(getattr(writer, "add_scalar", None)):
        raise TypeError(f"Invalid writer: {type(writer).__name__} (expected a SummaryWriter)")
    if type(every) is not int or every < 1:
        raise ValueError(f"Invalid every: {every!r} (expected an integer of at least 1)")

    def log(*_: object) -> None:
        report = inner.report
        if report is not None and report.step % every == 0:
            for tag, value in _scalars(report).items():
                writer.add_scalar(f"{prefix}/{tag}", float(value), report.step)

    return inner.register_step_post_hook(log)


def _scalars(report: Report) -> dict[str, float]:
    named = {f"violation/{name}": value for name, value in report.violations.items()}
    for tag, found in (("estimate", report.estimates), ("standard_error", report.standard_errors)):
        named |= {f"{tag}/{name}/{row}": value for name, values in found.items() for row, value in enumerate(values)}
    return {field: getattr(report, field) for field in _FIELDS} | named | {"test": _TEST_NUMBERS[report.test]}

"""The migration to format 2 from format 1, which kept nested records beside torch's entries."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from sisqo_torch.flat import as_real

_MEMORY = {
    "y": "multipliers",
    "tau": "merit_parameter",
    "xi": "ratio_parameter",
    "kkt_norm": "kkt_norm",
    "mu": "damping",
    "radius": "trust_radius",
    "wary": "bounded_domain",
}
_CACHE = {
    "age": "jacobian_age",
    "row_norms": "row_norms",
    "first_norms": "first_row_lengths",
    "row_scale": "row_scale",
    "group_ratios": "jacobian_relative_rates",
    "scale": "jacobian_column_scale",
    "matrix": "jacobian",
    "gram": "gram",
    "iterations": "mean_krylov_iterations",
    "c_norm": "recent_constraint_norm",
}
_ALERTS = {
    "least_violation": "least_violation",
    "stalled": "stalled_steps",
    "limited": "limited_steps",
    "raised": "warnings",
}
_GENTLE_START = {"progress": "gentle_start_progress", "peak_lr": "peak_learning_rate"}


def migrated(old: dict[str, Any], parameters: Sequence[Tensor]) -> tuple[dict[Tensor, dict[str, Any]], dict[str, Any]]:
    """Return each parameter's own entry and the shared record."""
    memory, moments, pairs = old["memory"], old["moments"], old["pairs"]
    if memory is None:  # no step was taken
        return {parameter: {"step": 0} for parameter in parameters if parameter.requires_grad}, {}
    cache = memory["cache"]
    dense, spectrum = cache["matrix"] is not None, cache["spectrum"]
    record = {
        "steps": old["steps"],
        "report": old["report"],
        "trainable": tuple(old["trainable"]),
        "constraint_layout": tuple((leaf["name"], tuple(leaf["shape"]), leaf["is_complex"]) for leaf in old["leaves"]),
        "constraint_nesting": old["nesting"],
        "constraints_resized": old["resized"],
        "jacobian_route": "dense" if dense else "matrix_free",
        "gram_eigenpairs" if dense else "sketch_eigenpairs": spectrum and (spectrum["vectors"], spectrum["values"]),
        "secant_pairs": pairs and (pairs["steps"], pairs["changes"]),
        "projected_gradient_energy": moments and moments["energy"],
        "gain_ceiling": 30.0,  # it was a constant
    }
    sources = ((memory, _MEMORY), (cache, _CACHE), (old["alerts"], _ALERTS), (old["gentle_start"], _GENTLE_START))
    record |= {new: source[name] for source, names in sources for name, new in names.items()}

    trainable = [parameters[index] for index in old["trainable"]]
    entries: dict[Tensor, dict[str, Any]] = {parameter: {"step": 0} for parameter in trainable}
    if moments is not None:
        shapes = [as_real(parameter).shape for parameter in trainable]
        firsts, seconds = (moments[name].split([shape.numel() for shape in shapes]) for name in ("first", "second"))
        for entry, shape, first, second, birth in zip(
            entries.values(), shapes, firsts, seconds, moments["births"], strict=True
        ):
            entry.update(step=old["steps"] - birth, exp_avg=first.view(shape), exp_avg_sq=second.view(shape))
    return entries, record

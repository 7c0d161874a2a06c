"""The migration from checkpoint format 2, which kept every part's values in one flat record."""

from typing import Any

# For each part, its fields and the names that they had.
FIELDS = {
    "": {"report": "report"},
    "layout": {
        "trainable": "trainable",
        "leaves": "constraint_layout",
        "nesting": "constraint_nesting",
        "has_limits": "has_limits",
        "was_resized": "constraints_resized",
    },
    "schedule": {"steps": "steps", "peak": "peak_learning_rate"},
    "warm_start": {
        "y": "multipliers",
        "reported": "reported_multipliers",
        "sides": "active_sides",
        "of_bounds": "bound_multipliers",
    },
    "merit": {"tau": "merit_parameter", "xi": "ratio_parameter", "kkt_norm": "kkt_norm"},
    "route": {
        "name": "jacobian_route",
        "damping": "last_damping",
        "first_lengths": "first_row_lengths",
        "age": "jacobian_age",
        "rates": "jacobian_relative_rates",
        "row_scale": "row_scale",
        "iterations": "mean_krylov_iterations",
    },
    "route.dense": {
        "matrix": "jacobian",
        "rows": "jacobian_rows",
        "lengths": "row_lengths",
        "lengths_step": "row_lengths_step",
        "column_scale": "jacobian_column_scale",
        "gram": "gram",
    },
    "route.sampled": {"scores": "leverage_scores"},
    "route.matrix_free": {
        "row_norms": "row_norms",
        "eigenpairs": "sketch_eigenpairs",
        "size": "sketch_size",
        "wasted": "wasted_iterations",
    },
    "trust_region": {"radius": "trust_radius", "damping": "damping"},
    "changes": {
        "last_trial": "witness",
        "tolerances": "witness_tolerances",
        "last_norm": "last_constraint_norm",
        "frequency": "change_frequency",
        "jump": "last_change",
        "latest": "latest_change",
        "size": "mean_change",
        "peak": "largest_mean_change",
        "futile": "futile_steps",
    },
    "tracking": {"filters": "expectations", "seed": "expectation_seed"},
    "alerts": {
        "least_violation": "least_violation",
        "stalled_steps": "stalled_steps",
        "far_violation": "far_violation",
        "far_steps": "far_steps",
        "limited_steps": "limited_steps",
        "overpowered_steps": "overpowered_steps",
        "strict_steps": "strict_steps",
        "given": "warnings",
    },
    "lbfgs": {"pairs": "secant_pairs"},
    "steering": {"reach": "step_reach"},
    "metric": {
        "energy": "projected_gradient_energy",
        "first_size": "first_parameter_size",
        "most_gain": "gain_ceiling",
    },
    "whole_step": {"bounded_domain": "bounded_domain"},
    "continuation": {
        "steps": "gentle_start_steps",
        "progress": "gentle_start_progress",
        "scheduled": "gentle_start_allowed_progress",
        "rate": "gentle_start_rate",
        "last_decay": "gentle_start_last_decay",
        "decays_steadily": "gentle_start_decays_steadily",
        "steady_decay": "gentle_start_steady_decay",
    },
    "conflict": {
        "opposed": "opposed_gradient_square",
        "square": "gradient_square",
        "early_square": "early_gradient_square",
        "count": "gradient_count",
        "is_trivial": "loss_was_trivial",
        "last_Jt_y": "constraint_force",
    },
    "shift": {"relative": "gauss_newton_shift"},
    "weight": {"least_shift": "least_gauss_newton_shift", "extra": "extra_constraint_weight"},
    "averaging": {
        "span": "averaged_steps",
        "evidence": "held_out_gain",
        "jitter": "held_out_change",
        "noise": "noise_share",
        "last": "last_start_and_residuals",
    },
}
_FILTER_FIELDS = {"wander": "process_noise"}


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    """Return the record in parts. What only a removed heuristic read is left behind."""
    record: dict[str, Any] = {name: old[name] for name in ("problem", "finite_differences") if name in old}
    for path, names in FIELDS.items():
        part = record
        for name in filter(None, path.split(".")):
            part = part.setdefault(name, {})
        part.update({field: old[name] for field, name in names.items() if name in old})
    if not old.get("steps"):
        return record
    record["layout"]["random_stream"] = 0  # a run that has begun keeps its draws, which ignored `torch.manual_seed`
    if old.get("report") and old["report"]["outcome"] == "coasted":
        record["report"] = old["report"] | {"outcome": "accepted"}
    if filters := old.get("expectations"):
        renamed = {name: {_FILTER_FIELDS.get(key, key): z for key, z in each.items()} for name, each in filters.items()}
        record["tracking"] |= {"filters": renamed, "mean_y": old.get("reported_multipliers")}
    if (scores := old.get("leverage_scores")) is not None:
        record["route"]["sampled"]["rank"] = scores.sum().item()
    if progress := old.get("gentle_start_progress"):  # every constraint was eased, and a start under way goes on
        scheduled = max(progress, old.get("gentle_start_allowed_progress", 0.0))
        record["continuation"] |= {"eases": True, "overlap": "first_parameter_size" in old, "scheduled": scheduled}
        record["continuation"]["has_equation"] = not old.get("has_limits")
    return record

"""Each run's heuristics, and the patch that turns each off. The patches reach into the package's private names."""

import math
from collections.abc import Callable
from typing import Any

from sisqo_torch.globalization.continuation import Continuation

from .trials import Classical, Decay, Inverse, LearntLimit, NoisyRow, Observed, Portfolio, Training, Trial, ZeroStart

Patch = tuple[str, Any]  # a name within the package, and its replacement

START, METRIC = "globalization.continuation.Continuation.", "curvature.adam.Metric."
ROUTE, LEVENBERG = "jacobian.route.Route.", "globalization.levenberg.Levenberg."
CHANGES, AVERAGING = "globalization.changes.Changes.", "globalization.averaging.Averaging."
WEIGHT, STEERING = "globalization.rising_weight.RisingWeight.", "globalization.steering.Steering."
POOL, SIZES = "globalization.point_pool.PointPool.", "curvature.adaptive.StepSizes."
MEANS, ROWS, UNITS = "constraints.means.", "optim.wrapping.fixed_rows.", "curvature.units."
_advance, _tighten = Continuation.advance, Continuation._tighten


def constant(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _without_boost(*arguments: Any) -> float:
    _advance(*arguments)
    return 1.0


HEURISTICS: dict[Trial, dict[str, Patch]] = {
    Inverse("Duffing", 800): {
        "the gentle start": (START + "OVERLAP", math.inf),
        "the gain's ceiling": (METRIC + "GAIN_FALL", 1.05),
        "rows scaled halfway": ("jacobian.row_scaling.halfway", lambda _, scale, *rest: (scale, None)),
        "more damping as lr decays": ("optim.adam._LEAST_DECAY", 1.0),
    },
    Inverse("Pendulum", 500, lr=3e-3): {
        "yielding to conflict": (START + "TOLERATED", math.inf),
        "holding coefficients": (START + "holding", lambda _, variables, groups: variables),
    },
    Inverse("PredatorPrey", 1200, "plateau"): {
        "ignoring cuts of lr": (START + "CUT", 0.0),
        "keeping lr up": (START + "advance", _without_boost),
        "lr waiting for a lost fit": (START + "SETTLED", math.inf),
    },
    Inverse("Spring", 1500, "constant", 3e-2): {
        "a high floor under long steps": (METRIC + "LONG_STEP", math.inf),
        "a gradual release": (START + "RELEASE", 1.0),
        "renewing a mispredicted J": ("globalization.trial._LINEAR", math.inf),
    },
    Inverse("Duffing", 800, redrawn=True): {
        "short normal steps": (CHANGES + "REACH", math.inf),
        "the brake": (CHANGES + "brake", constant(1.0)),
        "least damping": ("optim.adam._REDRAWN_DAMPING", 0.0),
        "a slower start": (
            START + "_tighten",
            lambda self, conflict, elapsed, _: _tighten(self, conflict, elapsed, False),
        ),
    },
    ZeroStart(800): {"easing a feasible start": (START + "ZERO", 0.0)},
    NoisyRow(300): {"following its mean": (CHANGES + "target", constant(None))},
    Training("PoissonHard", 400): {
        "the second-order correction": ("globalization.trial._WORTH_CORRECTING", math.inf),
        "the floor under H": (METRIC + "HIGH_FLOOR", 0.0),
    },
    Training("Convection", 1500): {
        "renewing a J that drifts": (ROUTE + "MOST_DRIFT", math.inf),
        "the gain": (METRIC + "MOST_GAIN", 1.0),
    },
    Training("AdvectionWide", 30): {
        "rows near the median": ("jacobian.row_scaling._MOST_LENGTH", 1.0),
        "checking a correction": ("globalization.whole_step.WholeStep.CURVED", math.inf),
        "sampling by leverage": ("jacobian.sampled_rows.SampledRows.EVEN_SHARE", 1e6),
    },
    Training("Obstacle", 400): {
        "limits that hold under damping": ("qp.program.QuadraticProgram._anchored", constant(0.0))
    },
    Training("RecallFloor", 500): {"part steps to a limit": ("globalization.tracking.Estimates.SHARE", 1.0)},
    LearntLimit(300): {"turning to dual ascent": ("globalization.dual_ascent.DualAscent.PATIENCE", math.inf)},
    Training("SolveBeam", 60, "SISQOGaussNewton"): {
        "repeated corrections": (LEVENBERG + "MOST_CORRECTIONS", 1),
        "their extrapolation": (LEVENBERG + "_extrapolated", lambda _, targets, errors: targets[-1]),
        "momentum": ("curvature.gauss_newton.GaussNewton.MOMENTUM", 0.0),
        "a rising weight": (WEIGHT + "weight", constant(1e8)),
        "its creeping": (WEIGHT + "CREEP", 1.0),
        "a linear penalty far out": (LEVENBERG + "QUADRATIC_REACH", 1e30),
    },
    Training("Pendulum", 400, "SISQOGaussNewton"): {
        "averaging under noise": (AVERAGING + "NOISY", 2),
        "the L-curve's corner": (WEIGHT + "SOARED", math.inf),
    },
    Training("Burgers", 100, "Collocation"): {
        "keeping old points": (POOL + "LIFETIME", 1),
        "more points under noise": (POOL + "PATIENCE", math.inf),
    },
    Decay(20, "SISQOGaussNewton"): {"units": (UNITS + "Units.measure", constant(None))},
    Decay(150, "SISQO"): {
        "step sizes that grow": (SIZES + "RISE", 0.0),
        "their secant": (SIZES + "_secant", constant(1.0)),
    },
    Classical(80): {
        "steering": (STEERING + "MOST_TRIALS", 0),
        "its bound on the step": (STEERING + "learn", constant(None)),
        "skipping updates far out": ("optim.sisqo.only_restores", constant(False)),
        "one unit for like entries": (UNITS + "_lift_the_alike", constant(None)),
    },
    Training("Orthogonal", 300, "Constrained"): {
        "the dual step": (ROWS + "_DUAL_RATE", 0.0),
        "more than one iteration": (ROWS + "_MOST_ITERATIONS", 1),
    },
    Portfolio(1000): {"a faster dual step beside means": (ROWS + "_FOLLOWING_RATE", 0.03)},
    Observed("Autoencoder", 400): {
        "the haste": (MEANS + "Means._set_haste", lambda self, gap, _: setattr(self, "haste", 1 + 0 * gap)),
        "a bound on the rise of y": (MEANS + "_MOST_RISE", 1e30),
    },
    Observed("RareClasses", 700): {
        "a scale for each row": (MEANS + "_MOST_SPREAD", 1.0),
    },
    Observed("Fair", 1500): {"less gain under noise": (MEANS + "_MOST_NOISE", 1e30)},
    Observed("Conservation", 800): {"a penalty for each example": (MEANS + "_MOST_HASTE", 1.0)},
}

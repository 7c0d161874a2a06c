"""The competing methods, by the names that the tables give them."""

from functools import partial

from benchmarks.tuning import Axis

from . import expectations, own, penalties
from .base import RATE, Method
from .levenberg import WeightedLevenbergMarquardt

_MEANS = {"dual_rate": Axis(0.03, RATE), "lr": Axis(3e-3, RATE)}
METHODS = {
    "SISQOAdam": Method(own.adam),
    "Constrained": Method(own.constrained),
    "Constrained(SOAP)": Method(own.constrained_soap),
    "SISQOGaussNewton": Method(own.gauss_newton),
    "Collocation": Method(own.collocation),
    "Adam": Method(penalties.adam, penalties.axes),
    "SOAP": Method(penalties.soap, penalties.axes),
    "L-BFGS": Method(penalties.adam_then_lbfgs, partial(penalties.axes, rise=Axis(1.0, 10))),
    "Cooper": Method(penalties.augmented_lagrangian, partial(penalties.axes, dual_rate=Axis(0.03, RATE))),
    "Cooper, plain": Method(expectations.descent_ascent, lambda _: _MEANS),
    "Cooper, νPI": Method(partial(expectations.descent_ascent, proportional=10.0), lambda _: _MEANS),
    "Levenberg–Marquardt": Method(WeightedLevenbergMarquardt, lambda _: {"rows": Axis(384, 2), "power": Axis(0.5, 2)}),
    "Uniform points": Method(own.gauss_newton, lambda _: {"rows": Axis(768, 2)}),
}

__all__ = ["METHODS"]

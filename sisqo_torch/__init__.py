"""PyTorch optimizers that train under exact nonlinear constraints."""

from sisqo_torch.constraints.collocation import Collocation
from sisqo_torch.constraints.declarations import Bounds, Constraint, ExpectedConstraint, PointwiseConstraint
from sisqo_torch.constraints.observed import ObservedConstraint
from sisqo_torch.diagnostics.kkt import kkt_error
from sisqo_torch.diagnostics.report import ConstraintWarning, Report, Restoration
from sisqo_torch.optim.adam import SISQOAdam
from sisqo_torch.optim.constrained import Constrained
from sisqo_torch.optim.gauss_newton import SISQOGaussNewton
from sisqo_torch.optim.sisqo import SISQO
from sisqo_torch.options import Options

__version__ = "0.3.0"

__all__ = [
    "SISQO",
    "Bounds",
    "Collocation",
    "Constrained",
    "Constraint",
    "ConstraintWarning",
    "ExpectedConstraint",
    "ObservedConstraint",
    "Options",
    "PointwiseConstraint",
    "Report",
    "Restoration",
    "SISQOAdam",
    "SISQOGaussNewton",
    "kkt_error",
]

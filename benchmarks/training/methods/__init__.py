"""The competing methods, and the grid of settings on which each peer is tuned."""

from . import equalities, expectations, inequalities, least_squares
from .base import OURS, Method

METHODS = {
    method.label: method for kind in (equalities, least_squares, inequalities, expectations) for method in kind.METHODS
}
PEERS = [method for method in METHODS.values() if method.family != OURS]
PEER_FAMILIES = tuple(dict.fromkeys(method.family for method in PEERS))

__all__ = ["METHODS", "OURS", "PEERS", "PEER_FAMILIES", "Method"]

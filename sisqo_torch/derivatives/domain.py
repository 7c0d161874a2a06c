"""Tells an error that a function raises outside its domain from any other."""

from collections.abc import Callable
from typing import TypeVar

from sisqo_torch.derivatives.function import raise_if_out_of_memory

T = TypeVar("T")

# Factorizations and losses raise the first, and `torch.distributions` the second.
DOMAIN_ERRORS = (RuntimeError, ValueError, ArithmeticError, AssertionError)


class SizeChanged(ValueError):
    """A fault of the function itself, wherever it shows."""


def within_domain(there: Callable[[], T], at_home: Callable[[], object]) -> T | None:
    """Return `there()`, or `None` if that raises each time it is called, while `at_home()` does not."""
    try:
        return there()
    except SizeChanged:
        raise
    except DOMAIN_ERRORS as error:
        raise_if_out_of_memory(error)
        try:
            there()
        except type(error):
            at_home()
            return None
        raise

"""Preconditioned SISQO against IPOPT on control problem (43)."""

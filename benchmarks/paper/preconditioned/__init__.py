"""Preconditioned SISQO against IPOPT on the distributed control problem."""

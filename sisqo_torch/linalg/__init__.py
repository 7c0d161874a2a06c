"""Krylov solvers and preconditioners. Nothing here knows about optimization."""

"""The quadratic program of one step: the damped KKT system, and the search for the active set."""

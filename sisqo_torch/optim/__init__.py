"""The optimizers: torch's protocol, the state, and the one place that changes the parameters."""

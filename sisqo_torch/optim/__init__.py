"""The optimizers: torch's protocol, and the step of each."""

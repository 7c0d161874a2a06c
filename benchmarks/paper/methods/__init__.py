"""The methods under comparison. Each takes a problem and returns an ``Outcome``."""

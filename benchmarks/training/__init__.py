"""Constrained network training at equal CPU time: `python -m benchmarks.training --help`."""

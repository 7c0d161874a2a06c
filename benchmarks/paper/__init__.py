"""The experiments of section 4 of Curtis, Robinson and Zhou (2024). Run ``python -m benchmarks.paper --help``."""

"""The paper, in its own letters and equation numbers, and nothing else."""

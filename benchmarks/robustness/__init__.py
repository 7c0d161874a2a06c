"""`SISQOAdam` on inverse problems, over learning rates, schedules, run lengths and redrawn points."""

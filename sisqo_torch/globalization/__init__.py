"""What keeps a step sound far from a solution: trust region, searches, correction and penalty continuation."""

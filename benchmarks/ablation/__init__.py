"""What each heuristic is worth: it is turned off in turn, on a run of the kind that it is there for."""

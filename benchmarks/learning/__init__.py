"""`Constrained` on ordinary deep learning, against tuned peers."""

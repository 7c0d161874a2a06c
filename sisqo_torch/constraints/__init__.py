"""Users' constraint functions, turned into values and Jacobian products."""

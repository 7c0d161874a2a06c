"""Values and Jacobian products from users' code."""

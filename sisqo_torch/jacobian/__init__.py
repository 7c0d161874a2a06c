"""How J is held and preconditioned, and how the two solves are posed with it."""

"""`optimizer.state`: its typed parts, its formats and their migrations."""

"""J as a scaled operator: a dense matrix, products with a sample of its rows, or products alone."""

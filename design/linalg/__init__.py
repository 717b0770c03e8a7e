"""Matrix equations and factorisations for badly scaled systems."""

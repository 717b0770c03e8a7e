"""A study, from its declaration to its report."""

"""Equilibria, linearisation, decomposition, gains, observers and certificates."""

"""Equilibria and operating points."""

"""Routines in the plain NumPy that ``translation.py`` can turn into C and Structured Text."""

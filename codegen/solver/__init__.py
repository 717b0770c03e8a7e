"""The time loop, in C and on SciPy."""

"""The source of routines, in C and in NumPy. Simulation and exported code share it."""

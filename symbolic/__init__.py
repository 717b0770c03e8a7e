"""Models as sympy equations, and what can be derived from them without numbers."""

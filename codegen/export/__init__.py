"""Code that stands alone: discretisation, the C and NumPy files, and their manifest."""

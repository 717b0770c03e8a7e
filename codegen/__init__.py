"""From a model to flat operations, and on to C or NumPy that runs."""

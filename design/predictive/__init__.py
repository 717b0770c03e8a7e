"""Model predictive control. Start reading at ``synthesis.py``."""

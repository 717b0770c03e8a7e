"""Simulation, metrics, requirements, sweeps and plots. No design method is known here."""

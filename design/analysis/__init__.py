"""Linearisation, structure, margins and sensitivities."""

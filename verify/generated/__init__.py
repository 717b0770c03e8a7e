"""Checks of generated code: its sample time, and its run in the loop."""

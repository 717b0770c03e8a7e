"""Observers, and feedback on their estimates."""

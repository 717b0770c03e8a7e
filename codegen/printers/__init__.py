"""A graph as source text, one language a module."""

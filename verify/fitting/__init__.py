"""Estimating a model's parameters from data."""

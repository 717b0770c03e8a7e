"""Readers for time series and parameters, as people save them."""

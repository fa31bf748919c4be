"""Observations, and fitting models to them."""

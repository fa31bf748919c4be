"""Read observations, as people keep them, into one tidy table."""

from .read import read_observations

__all__ = ["read_observations"]

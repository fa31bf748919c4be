"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .style import save

__all__ = ["save"]

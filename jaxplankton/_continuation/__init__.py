"""Diagrams: one tracer follows every kind of curve, and locates the special points on it."""

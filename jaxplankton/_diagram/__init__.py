"""Bifurcation diagrams: where to start the tracer, and what to make of what it finds."""

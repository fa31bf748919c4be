"""The one compiled tracer of curves."""

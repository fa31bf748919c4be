"""Time stepping. It knows no ecology."""

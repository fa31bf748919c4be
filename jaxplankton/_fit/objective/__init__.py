"""The compiled part of a fit: residuals, their Jacobian, and one descent."""

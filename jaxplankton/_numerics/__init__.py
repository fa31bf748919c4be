"""Integration, Newton's method, linear algebra and statuses. Knows no ecology."""

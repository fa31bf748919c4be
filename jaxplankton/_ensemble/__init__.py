"""A diagram for each of many samples of the parameters."""

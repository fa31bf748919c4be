"""The defining systems and their solvers, one file an object."""

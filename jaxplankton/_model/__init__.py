"""What a model is: its fields, their names, and the structure that solvers find in it."""

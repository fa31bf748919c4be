"""From a user's arguments to a checked problem: its unknowns, its times and its treatments."""

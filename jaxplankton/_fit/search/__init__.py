"""The search for the least sum of squares, from many starts and within a time limit."""

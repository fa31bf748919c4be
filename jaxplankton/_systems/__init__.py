"""Defining systems: each object is the root of one."""

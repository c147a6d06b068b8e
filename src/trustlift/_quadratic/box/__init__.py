"""Subproblems on the variables that no bound holds."""

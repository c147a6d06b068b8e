"""The optimality test with constraints. `verdict.py` is its one entry."""

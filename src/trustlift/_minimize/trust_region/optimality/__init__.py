"""The optimality test without constraints. `verdict.py` is its one entry."""

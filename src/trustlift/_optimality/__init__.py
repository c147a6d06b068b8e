"""The test of a point. `verdict.py` has the decision, and `constants.py` its table."""

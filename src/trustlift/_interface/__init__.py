"""`trust_pg2`: SciPy's conventions, in front of the loop."""

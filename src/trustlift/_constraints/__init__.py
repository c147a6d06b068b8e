"""General constraints, beyond the bounds on the variables."""

"""Newton's equations and subproblems along constraints."""

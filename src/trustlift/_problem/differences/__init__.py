"""First derivatives by finite differences, and the choice of their intervals."""

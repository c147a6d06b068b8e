"""Quadratic models at a point, as the methods and the optimality test solve them."""

"""From a point to the next: the model, its subproblem, the radius and the ratio."""

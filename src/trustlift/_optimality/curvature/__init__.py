"""The Hessian of the Lagrangian along the active limits: dense, or by products."""

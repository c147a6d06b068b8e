"""The Hessian of the Lagrangian: given, by differences, or quasi-Newton."""

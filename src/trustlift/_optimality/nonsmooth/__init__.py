"""The test of a point on a kink, where there is no Hessian."""

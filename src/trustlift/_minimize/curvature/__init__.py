"""The Hessian as the verdict sees it: formed, or known by its products."""

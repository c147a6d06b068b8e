"""One subproblem: the public entries, the choice of engine, and the verdict."""

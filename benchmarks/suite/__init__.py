"""The asv suite, and the problems and solvers that it measures."""

"""When to look, what to ask of f, and the verdict."""

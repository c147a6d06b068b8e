"""The paper's iteration, plain or with momentum."""

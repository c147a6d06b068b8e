"""Checked data, operators, metrics, Lanczos and Cholesky."""

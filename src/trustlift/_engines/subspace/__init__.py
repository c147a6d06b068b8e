"""The default: minimise over the span of PG2's iterates."""

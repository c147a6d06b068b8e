"""The trust-region method, for a problem with bounds alone."""

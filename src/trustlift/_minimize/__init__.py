"""The trust-region method behind `trust_pg2`."""

"""Kinks and jumps: how they are found, followed, and tested for optimality."""

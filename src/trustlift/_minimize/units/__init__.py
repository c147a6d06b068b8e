"""The unit of each variable, which shapes the region and conditions the solves."""

"""One driver, and the three ways of stepping that it runs."""

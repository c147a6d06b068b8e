"""The user's function, and its derivatives however they are obtained."""

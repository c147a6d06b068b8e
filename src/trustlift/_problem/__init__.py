"""The user's functions F = (f, c), and their derivatives however they are obtained."""

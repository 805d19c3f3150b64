"""Nonnegative cores for a signed train, or for an array of three or more axes."""

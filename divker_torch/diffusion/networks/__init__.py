"""The default score networks."""

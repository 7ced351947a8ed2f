"""Reads a user's table from a file or a DataFrame. pandas is imported where it is used, to keep the package light."""

"""Saving and loading, and all that only older files need."""

"""Measures the error that time steps leave in the score, and chooses steps that meet a tolerance."""

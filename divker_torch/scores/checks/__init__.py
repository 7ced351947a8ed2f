"""Averages of score samples, Stein's identity, and the verdict."""

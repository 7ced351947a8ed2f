"""Trained models, and their checkpoints."""

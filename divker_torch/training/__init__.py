"""The Lightning module, its regression targets, its callbacks, and metrics for the result."""

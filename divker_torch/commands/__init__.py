"""The command-line entry points, and the runs that they start."""

"""One step of ν: the formulas, and why a step fails."""

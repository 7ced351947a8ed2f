"""One step of the score sample ν, the first steps where it has no initial value, and why a step fails."""

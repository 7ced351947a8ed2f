"""The learned law of a given SDE: its score, density and bridges, and how it is trained."""

"""Maximum likelihood for an SDE's parameters, by a particle filter whose particles are bridges."""

"""Forward processes with priors, score networks, samplers, likelihood and the trained model."""

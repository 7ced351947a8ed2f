"""Steps of the states, their random numbers, and the choice of their lengths."""

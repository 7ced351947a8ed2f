"""What evolves: SDEs, their noise structures, discrete maps, and checks on a user's coefficients."""

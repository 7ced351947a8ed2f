"""What evolves: SDEs, their noise structures, discrete maps and ready-made examples."""

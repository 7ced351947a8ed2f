"""What a model knows of its data: their shape, columns and categories, and the map to states of unit size."""

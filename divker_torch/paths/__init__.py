"""What a path is made from: time grids and random numbers; and a progress bar for long runs."""

"""Random streams, time grids, tracing and compiling. It knows no formula."""

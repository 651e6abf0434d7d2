"""Storage, and the rasters and tables that are read from it."""

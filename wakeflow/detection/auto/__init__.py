"""The default wake detector: a MAP estimate over half-lines, scored against the tile's own clutter."""

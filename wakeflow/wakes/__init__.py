"""Find a ship's wake, and read its heading and speed from it."""

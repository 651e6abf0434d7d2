"""Stored pixels, read by window. One module per container."""

"""Windows of pixels from each kind of file."""

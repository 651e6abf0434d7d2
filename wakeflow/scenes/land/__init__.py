"""What is left out as land."""

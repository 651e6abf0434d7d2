"""Find scenes without opening them."""

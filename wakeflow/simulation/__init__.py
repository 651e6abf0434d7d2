"""Seeded SAR tiles and scenes with known truth."""

"""Heading, speed and ambiguities. Numbers in, numbers out."""

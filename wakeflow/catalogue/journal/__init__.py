"""The record of what is committed."""

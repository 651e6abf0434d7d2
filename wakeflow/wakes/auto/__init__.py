"""The default wake detector."""

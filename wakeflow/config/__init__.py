"""Every settings model, the YAML reader and the template."""

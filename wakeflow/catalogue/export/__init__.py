"""A catalogue in other formats."""

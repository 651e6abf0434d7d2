"""Moved to ``repeats``."""

from wakeflow.catalogue.repeats import flag_fixed_objects

__all__ = ["flag_fixed_objects"]

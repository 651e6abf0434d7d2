"""Fit the wake verdict: ``python -m training.wakes --help``."""

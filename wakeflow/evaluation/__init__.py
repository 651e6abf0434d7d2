"""Scores of the detectors against labels."""

"""Fit the weights that ship in the package. Not part of the wheel."""

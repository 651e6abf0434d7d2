"""Radon operators, priors and solvers. Arrays in, arrays out."""

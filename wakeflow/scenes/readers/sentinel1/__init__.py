"""Sentinel-1 GRD in the SAFE format, under its own file names or those of the cloud archives."""

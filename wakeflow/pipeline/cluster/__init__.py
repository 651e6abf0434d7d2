"""Dask clusters, and handing work to them."""

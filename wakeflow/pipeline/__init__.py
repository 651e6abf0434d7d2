"""The only place that submits Dask work: runs, monitoring and clusters."""

"""The GeoParquet and Zarr catalogue: schema, commit, read and export."""

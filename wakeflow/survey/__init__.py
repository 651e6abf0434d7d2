"""The work on one block or one ship of a scene, as plain functions that Dask can schedule."""

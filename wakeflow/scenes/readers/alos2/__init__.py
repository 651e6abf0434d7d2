"""ALOS-2 PALSAR-2 at levels 1.5 and 2.1, delivered as GeoTIFF or CEOS."""

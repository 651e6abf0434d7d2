"""One reader per sensor, with geolocation, land masks and STAC."""

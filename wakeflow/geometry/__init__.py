"""The Earth, orbits, geolocation, the radar's view, and ships' motion."""

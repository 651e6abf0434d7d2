"""Reading AIS reports and matching them to detected ships."""

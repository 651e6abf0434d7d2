"""Find ships and measure their hulls."""

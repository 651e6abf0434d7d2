"""Watch for new scenes, and send alerts."""

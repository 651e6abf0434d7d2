"""Score the detectors against label files and simulated sets."""

"""Ship and wake detectors. Arrays in, records out."""

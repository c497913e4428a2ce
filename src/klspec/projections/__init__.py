"""What a calibration does for the projections of an object."""

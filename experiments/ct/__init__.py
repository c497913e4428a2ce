"""From a simulated CT scan to a spectrum, and back to corrected projections."""

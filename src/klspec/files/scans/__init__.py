"""Reading a detector's scans, with their darks, flats and angles."""

"""The effects of the forward model: the ways in which a real bench departs from model (1)."""

"""Strict bounds: the least value of a linear functional over all the spectra that fit, with a proof."""

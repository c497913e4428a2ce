"""Priors for spectra: families of hypotheses about how the true spectra differ from those that the user gave."""

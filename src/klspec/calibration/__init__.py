"""From a measurement to an estimate: noise, the choice of λ, the band, and the warnings."""

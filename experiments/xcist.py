"""XCIST's model of a CZT pixel, from which simulations take truths that we did not design."""

from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.io import loadmat

from klspec.base.arrays import Array
from klspec.physics import Detector

SENSOR = "CZT:1.6mm"


def czt_counts(samples: Path, energies: Array) -> Array:
    """Return the counts for a photon that arrives: `energies` × recorded bins, which are 1 keV wide from 0.

    XCIST's matrix is per absorbed photon, so the sensor's absorption multiplies it.
    """
    matrix = loadmat(samples / "detector" / "czt_response.mat")["res_mat"]
    incident = np.arange(matrix.shape[0]) + 0.5
    per_absorbed = make_interp_spline(incident, matrix, k=1)(energies)
    return np.asarray(Detector(SENSOR).absorbed(energies)[:, None] * per_absorbed)

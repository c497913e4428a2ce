"""Features of a spectrum's shape: its characteristic lines, and whether the continuum under them is unimodal."""

import numpy as np
from scipy import ndimage

from klspec.arrays import Array, Mask

_WIDEST_LINE_KEV = 5.0
_LINE_HEIGHT = 1.05
_RIPPLE = 1e-6


def characteristic_lines(spectrum: Array, energies: Array) -> Mask:
    """The bins of peaks that are narrower than 5 keV and stand 5% above their surroundings."""
    if spectrum.size < 3:
        return np.zeros(spectrum.size, bool)
    widths = np.gradient(energies)
    density = spectrum / widths
    window = 2 * max(round(_WIDEST_LINE_KEV / np.median(widths) / 2 - 0.01), 1) + 1
    continuum = ndimage.grey_opening(density, size=window, mode="nearest")
    peaks, _ = ndimage.label(density > continuum)
    return np.isin(peaks, peaks[density > _LINE_HEIGHT * continuum])


def is_unimodal(continuum: Array) -> bool:
    """The paper's test: at most one local minimum and one local maximum. Ripples under 1e-6 of the peak are flat."""
    slopes = np.diff(continuum)
    signs = np.sign(slopes[np.abs(slopes) > _RIPPLE * continuum.max(initial=0.0)])
    return bool(np.count_nonzero(np.diff(signs)) <= 2)

"""Features of a spectrum's shape: its characteristic lines, and whether the continuum under them is unimodal."""

import numpy as np
from scipy import ndimage

from klspec.base.arrays import Array, Indices, Mask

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


def continuum_bins(prior: Array, energies: Array) -> tuple[Indices, Array]:
    """The prior's bins that hold no line, and the factors that turn their shares into shares per keV."""
    bins = np.flatnonzero(~characteristic_lines(prior, energies) & (prior > 0))
    return bins, 1 / np.gradient(energies)[bins] if energies.size > 1 else np.ones(1)


def has_unimodal_continuum(spectra: Array, prior: Array, energies: Array) -> Mask:
    """`is_unimodal` of each spectrum, without the lines that `prior` has."""
    bins, per_kev = continuum_bins(prior, energies)
    return is_unimodal(spectra[..., bins] * per_kev)


def is_unimodal(continuum: Array) -> Mask:
    """The paper's test, along the last axis: at most one local minimum and one local maximum.

    The first bin is no maximum, as in the paper's own prior, which dips before it rises. The last can be one, since
    a spectrum falls to zero beyond it. Ripples under 1e-6 of the peak count as flat.
    """
    slopes = np.diff(continuum, append=0.0)
    signs = np.sign(slopes) * (np.abs(slopes) > _RIPPLE * continuum.max(axis=-1, keepdims=True))
    last_slope = np.maximum.accumulate(np.where(signs != 0, np.arange(signs.shape[-1]), 0), axis=-1)
    signs = np.take_along_axis(signs, last_slope, axis=-1)
    return np.asarray(np.count_nonzero(signs[..., 1:] * signs[..., :-1] < 0, axis=-1) <= 2)

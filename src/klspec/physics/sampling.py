"""Spectra from listed values, which are either the contents of bins or points of a density."""

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.physics.spectrum import Spectrum, bin_edges, is_even

_LINE_WIDTH_KEV = 0.01
_WIDEST_BIN_KEV = 5.0


def follows_widths(energies: Array, values: Array) -> bool:
    """Whether the values jump where the spacing does, as the contents of bins must and a density does not."""
    widths = np.gradient(energies)
    if not (np.diff(energies) > 0).all():
        return False
    lit = values > 1e-3
    spacing, level = np.diff(np.log(widths[lit])), np.diff(np.log(values[lit]))
    changed = np.abs(spacing) > 0.05
    return bool(np.abs(level - spacing)[changed].sum() < 0.7 * np.abs(level)[changed].sum())


def from_bins(energies: Array, values: Array, source: str) -> Spectrum:
    """Return the spectrum of bins centred at `energies`. A bin at 0 keV is dropped."""
    if not energies[-1] or (np.diff(energies) <= 0).any():
        raise InputError("the energies must be above 0, and each must appear once")
    first = int(energies[0] == 0)
    return Spectrum(energies[first:], values[first:], bin_edges(energies)[first:], source)


def from_density(energies: Array, density: Array, source: str) -> Spectrum:
    """Return the spectrum of a density that is linear between its points. A repeated energy is a step."""
    if energies[0] == energies[-1]:
        raise InputError("a density needs at least two different energies")
    edges = np.union1d(energies.round(9), np.linspace(energies[0], energies[-1], 1000).round(9))
    centres = (edges[1:] + edges[:-1]) / 2
    return Spectrum(centres, np.interp(centres, energies, density) * np.diff(edges), edges, source)


def from_edges(edges: Array, values: Array, source: str) -> Spectrum:
    return Spectrum((edges[1:] + edges[:-1]) / 2, values, edges, source)


def from_lines(energies: Array, weights: Array, source: str) -> Spectrum:
    """Return the spectrum of discrete energies, in any order. Close and even ones stand for bins."""
    lines, which = np.unique(energies.round(6), return_inverse=True)
    weights = np.bincount(which, weights).astype(np.float64)
    if lines.size > 2 and is_even(lines) and lines[1] - lines[0] <= _WIDEST_BIN_KEV:
        return from_bins(lines, weights, source)
    lines, weights = lines[lines > 0], weights[lines > 0]
    if not lines.size:
        raise InputError("the energies must be above 0")
    half = min(_LINE_WIDTH_KEV, np.diff(lines, prepend=0.0).min() / 2) / 2
    edges = np.column_stack([lines - half, lines + half]).ravel()
    with_gaps = np.column_stack([weights, np.zeros_like(weights)]).ravel()[:-1]
    return from_edges(edges, with_gaps, source)

"""What an estimate learned of the bench, and how the scanner's part of it enters predictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from klspec.base.arrays import Array
from klspec.base.interval import Interval
from klspec.inference.effect_priors import Mixture
from klspec.inference.posterior import Posterior
from klspec.physics import Phantom
from klspec.physics.bench_errors import Rays, bench_of, error_of, in_words


@dataclass(frozen=True)
class Finding:
    """One term of the bench.

    Attributes:
        size: a share. That of a term with many sizes is their RMS.
        probability: that the term is there at all.
        stated: the user fixed it, or gave its tolerance.
    """

    name: str
    size: Interval
    probability: float
    stated: bool = False

    def __str__(self) -> str:
        words, size = in_words(self.name, self.size.value), self.size
        if size.lower == size.upper:
            return f"{words}, as stated"
        sign = -1 if size.value < 0 else 1
        lower, upper = sorted([100 * sign * size.lower + 0.0, 100 * sign * size.upper + 0.0])
        doubt = f"; {self.probability:.0%} probable" if self.probability < 0.95 else ""
        digits = next((count for count in range(2, 6) if f"{lower:.{count}g}" != f"{upper:.{count}g}"), 2)
        return f"{words} ({lower:.{digits}g} to {upper:.{digits}g}%{doubt})"


@dataclass(frozen=True, eq=False)
class BenchFit:
    """The bench's errors.

    Attributes:
        terms: those that the data call for, and those that the user stated.
        fitted: the spectrum allows for them. The paper's problems and the rules take the bench for exact.
        sizes: of the terms that predictions include, but for the background, which the estimate holds itself.
        draws: of those sizes, which go row by row with the estimate's draws.
        summed: the spectrum of all windows together, on whose rate dead time acts; None if that is this one.
    """

    terms: tuple[Finding, ...] = ()
    fitted: bool = False
    sizes: Mapping[str, float] = field(default_factory=dict)
    draws: Mapping[str, Array] = field(default_factory=dict)
    summed: Array | None = None

    def __getitem__(self, name: str) -> Finding:
        return {term.name: term for term in self.terms}[name]

    def __contains__(self, name: str) -> bool:
        return any(term.name == name for term in self.terms)

    @classmethod
    def of(
        cls, found: Posterior, priors: Mapping[str, Mixture], names: Mapping[str, str], has_open_beam: bool
    ) -> BenchFit:
        """`names` are those of the terms that act on this series, by their plain ones."""
        columns, draws = found.bench.columns, found.draws.sizes
        terms = []
        for plain, name in names.items():
            if name not in found.called or not error_of(name).words:
                continue
            size, drawn = found.sizes[columns[name]], draws[:, columns[name]]
            if size.size > 1:
                size, drawn = (np.sqrt(np.mean(each**2, axis=-1, keepdims=True)) for each in (size, drawn))
            called = "dark" if plain == "background" and size[0] < 0 else plain
            interval = Interval.of(size[0], drawn[:, 0], least=-np.inf)
            terms.append(Finding(called, interval, found.probabilities[name], priors[name].means.size == 1))
        # With no open beam among the rays, a gain is how the scanner reads any object, as far as the data can tell.
        recurring = [plain for plain in names if error_of(plain).scanner or (plain == "gain" and not has_open_beam)]
        recurring = [plain for plain in recurring if plain != "background"]
        sizes = {plain: found.size(names[plain]) for plain in recurring}
        if (floor := found.size(names.get("background", ""))) < 0:
            sizes["dark"] = sizes.get("dark", 0.0) + floor
        return cls(tuple(terms), True, sizes, {plain: draws[:, columns[names[plain]].start] for plain in recurring})

    def unfitted(self) -> BenchFit:
        """For a method that takes the bench for exact."""
        return replace(self, fitted=False, sizes=dict.fromkeys(self.draws, 0.0))

    def transmission(self, phantom: Phantom, energies: Array, spectrum: Array, background: float) -> Array:
        return _transmission(phantom, energies, spectrum, self.summed, {**self.sizes, "background": background})

    def drawn_transmission(self, phantom: Phantom, energies: Array, draws: Array) -> Array:
        """A row for each of an estimate's draws."""
        return _transmission(phantom, energies, draws[:, :-1], self.summed, {**self.draws, "background": draws[:, -1]})


def _transmission(
    phantom: Phantom, energies: Array, spectra: Array, summed: Array | None, sizes: Mapping[str, float | Array]
) -> Array:
    passed = phantom.matrix(energies)
    rays = Rays(passed, energies, phantom, phantom.clear)
    if summed is not None:
        rays = Rays(np.hstack([passed, 0 * passed]), np.tile(energies, 2), phantom, phantom.clear)
        rays = rays.with_summed_rate(np.hstack([0 * passed, passed]))
        spectra = np.concatenate([spectra, np.broadcast_to(summed, spectra.shape)], axis=-1)
    bench = bench_of(rays, sizes.keys() - {"gain"})
    signal = bench.signal(spectra, np.stack([sizes[name] for name in bench.terms], axis=-1))
    if "gain" not in sizes:
        return signal
    # The open beam is 1 by definition, so the gain sets in just below it, and the curve stays monotonic.
    gain = np.asarray(sizes["gain"])[..., None]
    return signal * (1 + gain * np.clip((1 - signal) / (3 * np.abs(gain) + 1e-12), 0, 1))

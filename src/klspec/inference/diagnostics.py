"""Whether the Markov chains agree: split R-hat and the effective sample size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from klspec.base.arrays import Array
from klspec.errors import InputError

# The chains are many and short, so R-hat exceeds 1 through autocorrelation alone, and the usual 1.01 does not apply.
_HIGHEST_R_HAT, _FEWEST_DRAWS = 1.2, 100


@dataclass(frozen=True)
class ChainDiagnostics:
    """How well the chains sampled the spectrum's mean energy; of several series, the worst.

    Attributes:
        seed: of the chains' random numbers.
        sweeps: that each chain made after its warm-up.
        r_hat: split R-hat. It is near 1 if the halves of all the chains agree.
        effective_draws: the number of independent draws that would give as precise a mean.
    """

    seed: int
    sweeps: int
    r_hat: float
    effective_draws: float

    @classmethod
    def of(cls, traces: Array, seed: int, sweeps: int) -> ChainDiagnostics:
        """`traces` are draws × chains × quantities. They are replaced by their normal scores, as tails may be long."""
        draws, chains, _ = traces.shape
        ranks = np.apply_along_axis(_ranks, 0, traces.reshape(draws * chains, -1)).reshape(traces.shape)
        scores = ndtri((ranks - 0.5) / (draws * chains))
        scores = scores[:, :, np.ptp(ranks, axis=(0, 1)) > 0]
        half = draws // 2
        halves = np.concatenate([scores[:half], scores[-half:]], axis=1)
        within = halves.var(axis=0, ddof=1).mean(axis=0) + 1e-12
        r_hat = np.sqrt((half - 1) / half + halves.mean(axis=0).var(axis=0, ddof=1) / within)
        # The chains are independent, so the scatter of their means gives the precision of the overall mean.
        effective = chains * scores.var(axis=(0, 1), ddof=1) / (scores.mean(axis=0).var(axis=0, ddof=1) + 1e-12)
        return cls(seed, sweeps, float(r_hat.max(initial=1.0)), float(effective.min(initial=draws * chains)))

    @property
    def poor(self) -> bool:
        return self.r_hat > _HIGHEST_R_HAT or self.effective_draws < _FEWEST_DRAWS

    def __str__(self) -> str:
        return f"split R-hat {self.r_hat:.2f}, effective sample size {self.effective_draws:.0f}, seed {self.seed}"

    def warnings(self) -> list[str]:
        if not self.poor:
            return []
        return [
            f"The Markov chains disagree even after a longer run ({self}), so the intervals and the bench's errors "
            "are rough. Compare with another seed, and state the errors of the bench that you know."
        ]


def checked_seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}")
    return int(seed)


def _ranks(values: Array) -> Array:
    """From 1, with ties sharing their mean. `scipy.stats` has this, but takes longer to import than an estimate."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]

"""A counter that cannot keep up."""

import numpy as np

from klspec.base.arrays import Array
from klspec.physics.effects.base import Effect
from klspec.physics.rays import Rays

# A pixel that would be live for less than this share of the time is not following the detector's dead time.
LEAST_LIVE = 0.02


class DeadTime(Effect):
    """A non-paralysable counter: T becomes T / (1 - a + a R), where R is the rate of all its pulses.

    R is T itself unless windows share the counter. The size a is the share of the open beam that is lost.
    """

    name = "dead-time"
    words = "the detector {loses} {size} of the open beam"
    typical = 0.04
    each = "beam"

    def law(self, signal: Array, amount: Array, rays: Rays) -> Array:
        rate = signal[..., -1:, :]
        return _counted(signal, amount * (rate - 1))


# The same law in counts, whose first axis is a pixel's windows. The dead time τ is in 1/counts.


def as_counted(true: Array, dead_time: float) -> Array:
    """Return the readings, true / (1 + τ Σ true)."""
    return _counted(true, dead_time * true.sum(axis=0))


def lost_share(readings: Array, dead_time: float) -> Array:
    """Return the share of the pulses that were lost, τ Σ readings. The open beam's is the size of `DeadTime`."""
    return np.asarray(dead_time * readings.sum(axis=0))


def live_share(readings: Array, dead_time: float) -> Array:
    """Return the share of the time for which the pixel was live. Dividing the readings by it inverts `as_counted`."""
    return np.maximum(1 - lost_share(readings, dead_time), LEAST_LIVE)


def _counted(true: Array, load: Array) -> Array:
    return true / np.maximum(1 + load, 1e-3)

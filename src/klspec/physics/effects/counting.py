"""A counter that cannot keep up."""

import numpy as np

from klspec.base.arrays import Array
from klspec.physics.effects.base import Effect
from klspec.physics.rays import Rays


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
        return signal / np.maximum(1 - amount + amount * rate, 1e-3)

"""What the data say of one Gaussian size when all the others are integrated out, for each size in turn.

With whitened slopes G and residual r, the data enter through `products` = Gᵀ [G r]: a matrix for each chain.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from klspec.base.arrays import Array
from klspec.inference.stacks import times


def each_alone(products: Array, means: Array, spreads: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each size's index, and the precision p and the pull q that the data give it, as columns.

    The log likelihood of a size a is q a - p a² / 2. `means` and `spreads` are the priors, chains × sizes. The caller
    may change one size's prior in place before it asks for the next size. Half of the sizes are integrated out at once,
    and that serves every size of the other half.
    """
    count = means.shape[1]
    if count == 1:
        yield 0, np.maximum(products[:, :, 0], 0), products[:, :, 1]
    if count <= 1:
        return
    first, second = slice(0, count // 2), slice(count // 2, count)
    for kept, gone in ((first, second), (second, first)):
        rest = _integrated_out(products, kept, gone, means[:, gone], spreads[:, gone])
        for index, precision, pull in each_alone(rest, means[:, kept], spreads[:, kept]):
            yield kept.start + index, precision, pull


def _integrated_out(products: Array, kept: slice, gone: slice, means: Array, spreads: Array) -> Array:
    """Return the products of the `kept` sizes, once the `gone` ones are part of the noise."""
    pulls = products[:, :, -1] - times(products[:, :, gone], means)
    columns = np.concatenate([products[:, :, kept], pulls[:, :, None]], axis=2)
    shared = spreads[:, :, None] * columns[:, gone]
    among = spreads[:, :, None] * products[:, gone, gone] * spreads[:, None, :] + np.eye(means.shape[1])
    return columns[:, kept] - shared[:, :, :-1].transpose(0, 2, 1) @ np.linalg.solve(among, shared)

"""Nuisance terms: known shapes of unknown size, which are fitted beside the spectrum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from klspec.base.arrays import Array, Indices, Mask, as_floats
from klspec.base.divergence import kl
from klspec.errors import InputError


class Nuisance:
    """Terms G with sizes a, which make the mean counts Xs + Ga. The misfit of a spectrum is then

        min over lower ≤ a ≤ upper of  KL(c, Xs + Ga) + ½ ‖(a - means) / spreads‖²,

    which is convex in s, so the four forms and their equivalence stand.

    Args:
        shapes: G, rays × terms, in counts for a size of 1. A vector is one term.
        spreads: each size's standard deviation. Infinity leaves it free, and 0 fixes it at its mean.
        lower, upper: bounds on the sizes.
        means: the sizes that are expected.
        names: what summaries call the terms.

    Each of the numbers is one for all the terms, or one for each.
    """

    def __init__(
        self,
        shapes: ArrayLike,
        spreads: ArrayLike | None = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        means: ArrayLike = 0.0,
        names: Sequence[str] | None = None,
    ) -> None:
        values = as_floats("shapes", shapes)
        self.shapes = np.array(values[:, None] if values.ndim == 1 else values)
        if self.shapes.ndim != 2 or not np.isfinite(self.shapes).all():
            raise InputError(f"shapes must be finite numbers, rays × terms; its shape is {values.shape}")
        self.spreads = self._for_each_term("spreads", np.inf if spreads is None else spreads)
        self.lower = self._for_each_term("lower", -np.inf if lower is None else lower)
        self.upper = self._for_each_term("upper", np.inf if upper is None else upper)
        self.means = self._for_each_term("means", means)
        self.names = tuple(f"term {n + 1}" for n in range(self.terms)) if names is None else tuple(map(str, names))
        if len(self.names) != self.terms:
            raise InputError(f"names has {len(self.names)} entries, but shapes has {self.terms} terms (columns)")
        outside = (self.means < self.lower) | (self.means > self.upper)
        faults = {
            "its spread is negative": self.spreads < 0,
            "its mean is not finite": ~np.isfinite(self.means),
            "no size lies between its bounds": ~(self.lower <= self.upper)
            | np.isposinf(self.lower)
            | np.isneginf(self.upper),
            "a spread of 0 fixes it at its mean, which is outside its bounds": (self.spreads == 0) & outside,
        }
        for cause, faulty in faults.items():
            if faulty.any():
                raise InputError(f"nuisance, {self.names[int(np.argmax(faulty))]}: {cause}")

    @property
    def terms(self) -> int:
        return self.shapes.shape[1]

    @property
    def expected(self) -> Array:
        """The sizes with the least penalty."""
        return np.clip(self.means, self.lower, self.upper)

    def penalty(self, sizes: Array) -> float:
        """Return ½ ‖(a - means) / spreads‖², to which free and fixed sizes add nothing."""
        held = self.spreads > 0
        return float((((sizes - self.means)[held] / self.spreads[held]) ** 2).sum() / 2)

    def rounding(self, primary: Array, sizes: Array, rays: Indices | slice = slice(None)) -> Array:
        """Return the size up to which a mean count is zero: a little over the rounding of its terms."""
        return 1e-12 * (np.abs(primary) + np.abs(self.shapes[rays]) @ np.abs(sizes)) + 1e-20

    def fitted(self, primary: Array, sizes: Array) -> Array:
        """Return the mean counts Xs + Ga, given `primary` = Xs. One that only rounding made negative is zero."""
        means = primary + self.shapes @ sizes
        return np.where((means < 0) & (means >= -self.rounding(primary, sizes)), 0.0, means)

    def misfit(self, counts: Array, primary: Array, sizes: Array) -> float:
        """Return KL(c, Xs + Ga) plus the penalty, at these sizes. It is inf if a mean count is negative."""
        return kl(counts, self.fitted(primary, sizes)) + self.penalty(sizes)

    def select(self, rays: Indices | Mask | slice) -> Nuisance:
        """Return the same terms on some of the rays, as `Problem.select` chooses them."""
        return self.with_shapes(self.shapes[rays])

    def joined(self, other: Nuisance) -> Nuisance:
        """Return these terms and then the other's, on the same rays."""
        self.require_rays(len(other.shapes))
        numbers = {
            key: np.append(getattr(self, key), getattr(other, key)) for key in ("spreads", "lower", "upper", "means")
        }
        return Nuisance(np.hstack([self.shapes, other.shapes]), names=self.names + other.names, **numbers)

    def with_shapes(self, shapes: ArrayLike) -> Nuisance:
        """Return terms with other shapes, but the same spreads, bounds, means and names."""
        return Nuisance(shapes, self.spreads, lower=self.lower, upper=self.upper, means=self.means, names=self.names)

    def require_rays(self, rays: int) -> None:
        if len(self.shapes) != rays:
            raise InputError(f"the nuisance's shapes have {len(self.shapes)} rows, but the problem has {rays} rays")

    def _for_each_term(self, name: str, values: ArrayLike) -> Array:
        array = as_floats(name, values)
        if array.shape not in ((), (self.terms,)) or np.isnan(array).any():
            raise InputError(
                f"{name} must be one number, or one for each of the {self.terms} terms (columns of shapes)"
            )
        return np.broadcast_to(array, self.terms).copy()

    def __repr__(self) -> str:
        return f"Nuisance({len(self.shapes)} rays, {self.terms} terms)"

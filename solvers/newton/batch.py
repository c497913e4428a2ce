"""Many problems that share a matrix: screening, the threaded kernel, and the fallback for hard fits."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numba
import numpy as np
from numpy.typing import ArrayLike

from klspec.base.arrays import Array, Indices, Mask, as_floats, checked_array, checked_count, checked_number, normalised
from klspec.base.display import Displayable
from klspec.base.screening import Flag, Flags, ceiling_of, screen, tally, tally_rows
from klspec.base.threads import one_blas_thread
from klspec.errors import InputError
from klspec.forms import Penalised, require_normalised, share_weights
from klspec.problem import Problem
from klspec.solvers.newton import kernel
from klspec.solvers.newton.dual import Dual
from klspec.solvers.newton.readiness import kernel_repays
from klspec.solvers.newton.solver import TOLERANCE, solve_newton

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# A whole number of blocks, so that a fit's lane, and with it its rounding, does not depend on the thread count.
_FITS_PER_TASK = 16 * kernel.LANES
_REFERENCE_SAMPLE = 63
_KERNEL_AIM = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Displayable):
    """The fits of `solve_batch`, one to a row. Fits whose counts could not be used hold NaN.

    Attributes:
        spectra: fits × bins, each summing to 1.
        background: each fit's unattenuated share of the open beam.
        lam: each fit's λ.
        gap: its duality gap.
        error_bound: a proven bound on its L1 distance from the optimal spectrum.
        iterations: its Newton steps.
        flags: 0 if it is certified, and otherwise a code that `reasons` puts in words.
    """

    spectra: Array
    background: Array
    lam: Array
    gap: Array
    error_bound: Array
    iterations: Array
    flags: Flags

    @property
    def converged(self) -> Mask:
        return self.flags == Flag.OK

    @property
    def reasons(self) -> list[str]:
        names = [flag.reason for flag in Flag]
        return [names[flag] for flag in self.flags]

    def summary_rows(self) -> list[tuple[str, str]]:
        good, rows = self.converged, tally_rows(tally(self.flags))
        if good.any():
            rows.insert(1, ("Certificate", f"each within {self.error_bound[good].max():.1e} (L1) of its optimum"))
        return rows

    def to_frame(self) -> pd.DataFrame:
        """Everything but the spectra."""
        import pandas as pd

        names = ("converged", "lam", "gap", "error_bound", "background", "iterations")
        return pd.DataFrame({name: getattr(self, name) for name in names} | {"flag": self.reasons})

    def plot(self) -> Figure:
        """The median certified spectrum, and the range of the middle 90% of them."""
        from klspec.report.plots import spread_of_spectra

        return spread_of_spectra(self.spectra[self.converged])


def solve_batch(
    matrix: ArrayLike,
    counts: ArrayLike,
    prior: ArrayLike,
    form: Penalised,
    *,
    open_beam: ArrayLike | None = None,
    background: bool | float = False,
    saturation: float | None = None,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
    flags: ArrayLike | None = None,
    compiled: bool | None = None,
) -> Batch:
    """Solve (7) or (11) for many sets of counts that share a matrix, such as a detector's pixels, and certify each.

    Args:
        matrix: rays × bins, as in `Problem`. With `open_beam`, the transmissions alone, from 0 to 1.
        counts: fits × rays.
        prior: one for all (bins), or one per fit (fits × bins).
        form: `Lagrangian` or `Weighted`, whose `lam` is one number or one per fit.
        open_beam: the count with nothing in the beam, one for all or one per fit.
        background: as in `Problem`.
        saturation: a fit with a count this high is flagged. Default: the largest value of an integer type.
        tolerance: the L1 distance from its optimum within which a fit is certified.
        threads: how many to use. Default: Numba's thread count, which is one per core.
        flags: one per fit, in place of the checks for dead or saturated counts. A fit that is not 0 is skipped.
        compiled: whether to use the compiled solver, which is much faster once Numba has compiled it. Default: if
            it is loaded already, or the work repays the wait.
    """
    if not isinstance(form, Penalised):
        raise InputError("solve_batch solves (7) and (11): pass klspec.Lagrangian or klspec.Weighted")
    require_normalised(form, "solve_batch")
    matrix = checked_array("matrix", matrix, ndim=2)
    ceiling = ceiling_of(getattr(counts, "dtype", np.dtype(float))) if saturation is None else saturation
    ceiling = ceiling if ceiling == np.inf else checked_number("saturation", ceiling, positive=True)
    tolerance = checked_number("tolerance", tolerance, positive=True)
    threads = default_threads() if threads is None else checked_count("threads", threads)
    counts = as_floats("counts", counts)
    if counts.ndim != 2 or counts.shape[1] != matrix.shape[0] or not counts.size:
        raise InputError(f"counts must have shape (fits, {matrix.shape[0]} rays), not {counts.shape}")
    if open_beam is not None and matrix.max() > 1 + 1e-9:
        raise InputError("with open_beam, the matrix must hold transmissions (at most 1), not photons")
    fits = counts.shape[0]
    priors = _priors(prior, fits, matrix.shape[1])
    template = Problem(
        matrix,
        np.zeros(matrix.shape[0]),
        priors.mean(axis=0),
        background=background,
        open_beam=None if open_beam is None else 1.0,
    )
    scales = _per_fit("open_beam", 1.0 if open_beam is None else open_beam, fits)
    lams = _per_fit("lam", form.lam, fits)
    if flags is not None and not np.isin(flags := _per_fit("flags", flags, fits), list(Flag)).all():
        raise InputError(f"flags must be whole numbers from 0 to {max(Flag):d}")
    with one_blas_thread():
        run = _Run(
            template,
            form,
            counts=counts,
            scales=scales,
            lams=lams,
            priors=priors,
            saturation=ceiling,
            tolerance=tolerance,
            screened=None if flags is None else np.asarray(flags, np.uint8),
            compiled=kernel_repays(fits) if compiled is None else compiled,
        )
        tasks = [slice(first, first + _FITS_PER_TASK) for first in range(0, fits, _FITS_PER_TASK)]
        with ThreadPoolExecutor(threads) as pool:
            list((map if threads == 1 else pool.map)(run.solve_block, tasks))
        for fit in np.flatnonzero((run.batch.flags == Flag.NOT_CONVERGED) & np.equal(0 if flags is None else flags, 0)):
            run.solve_safeguarded(int(fit))
    return run.batch


def default_threads() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)


def _per_fit(name: str, values: ArrayLike, fits: int) -> Array:
    array = as_floats(name, values)
    if array.shape not in ((), (fits,)):
        raise InputError(f"{name} must be one number or one for each of the {fits} fits, not shape {array.shape}")
    return np.full(fits, array)


def _priors(prior: ArrayLike, fits: int, bins: int) -> Array:
    array = as_floats("prior", prior)
    if array.shape not in ((bins,), (fits, bins)):
        raise InputError(f"prior must have shape ({bins},) or ({fits}, {bins}), not {array.shape}")
    return np.atleast_2d(normalised("prior", checked_array("prior", array, ndim=array.ndim)))


class _Run:
    """One batch being solved. `template` is the shared problem, without counts."""

    def __init__(
        self,
        template: Problem,
        form: Penalised,
        counts: Array,
        scales: Array,
        lams: Array,
        priors: Array,
        saturation: float,
        tolerance: float,
        screened: Flags | None,
        compiled: bool,
    ) -> None:
        self.template, self.form, self.counts, self.scales, self.priors = (template, form, counts, scales, priors)
        self.saturation, self.tolerance, self.screened = saturation, tolerance, screened
        self.weights = share_weights(template, form)
        self.expected = template.packed.matrix @ template.packed.prior
        fits = counts.shape[0]
        self.batch = Batch(
            spectra=np.zeros((fits, template.prior.size)),
            background=np.zeros(fits),
            lam=lams,
            gap=np.empty(fits),
            error_bound=np.empty(fits),
            iterations=np.empty(fits),
            flags=np.empty(fits, np.uint8),
        )
        self.compiled = compiled
        if compiled:
            self._prepare_start()

    def _screen(self, fits: slice | Indices) -> Flags:
        counts, scales = self.counts[fits], self.scales[fits]
        if self.screened is None:
            return screen(counts, scales, self.expected, self.saturation)
        flags = self.screened[fits].copy()
        # The certificate holds only for such counts, whatever the caller says of them.
        if not (counts.min(initial=0) >= 0 and counts.max(initial=0) < np.inf and scales.min(initial=1) > 0):
            unusable = ~((counts >= 0).all(axis=1) & np.isfinite(counts).all(axis=1) & (scales > 0)) & (flags == 0)
            flags[unusable] = screen(counts[unusable], scales[unusable], self.expected, np.inf)
        return flags

    def _prepare_start(self) -> None:
        """Solve a typical fit, from whose multipliers and Hessian basis all the others start."""
        packed, lams = self.template.packed, self.batch.lam
        sample = np.unique(np.linspace(0, lams.size - 1, _REFERENCE_SAMPLE).astype(np.intp))
        healthy = sample[self._screen(sample) == Flag.OK]
        counts, lam, shares = self.expected, float(lams.min()), packed.prior
        self.tilt = np.zeros((1, counts.size))
        if healthy.size:
            scaled = self.counts[healthy] / self.scales[healthy, None]
            totals = scaled.sum(axis=1)
            lower, upper = np.quantile(totals, [0.2, 0.8], method="nearest")
            counts = scaled[(lower <= totals) & (totals <= upper)].mean(axis=0) + 1e-12 * self.expected
            counts[self.expected == 0] = 0
            own_lams = lams[healthy] / self.scales[healthy]
            lam = float(own_lams.min())
            point = Dual(replace(packed, counts=counts), self.weights).maximise(float(np.median(own_lams)))
            if point.settled:
                self.tilt[0, counts > 0], shares = point.u / point.lam, point.shares
        self.basis = kernel.low_rank(packed.matrix, counts, shares, self.weights, lam)

    def solve_block(self, block: slice) -> None:
        batch, packed = self.batch, self.template.packed
        flags = self._screen(block)
        bad = flags != Flag.OK
        counts, scales = self.counts[block], self.scales[block]
        # A screened fit keeps its lane, with counts that the prior fits exactly.
        counts[bad], scales[bad] = self.expected, 1.0
        shares, record = np.empty((flags.size, self.weights.size)), np.empty((flags.size, 3))
        if self.compiled:
            left, right = self.basis
            kernel.fit(
                matrix=packed.matrix,
                weights=self.weights,
                left=left,
                right=right,
                counts=counts,
                open_beam=scales,
                lams=batch.lam[block],
                log_priors=self._log_priors(block),
                tilts=self.tilt.copy(),
                aim=min(self.tolerance, _KERNEL_AIM),
                spectra=shares,
                record=record,
            )
        else:
            # No fit is certified, so each goes to the safeguarded solver.
            shares[:], record[:] = np.nan, (np.inf, 2.0, 0)
        shares[bad] = record[bad] = np.nan
        batch.gap[block], batch.error_bound[block], batch.iterations[block] = record.T
        if packed.has_background:
            with np.errstate(divide="ignore", invalid="ignore"):
                batch.background[block], primary = shares[:, -1], shares[:, :-1].sum(axis=1)
                shares = shares[:, :-1] / primary[:, None]
                batch.error_bound[block] /= primary
        kept = np.flatnonzero(packed.kept)
        unbroken = kept[-1] - kept[0] + 1 == kept.size
        batch.spectra[block, slice(kept[0], kept[-1] + 1) if unbroken else kept] = shares
        batch.spectra[block][bad] = batch.background[block][bad] = np.nan
        flags[~bad & ~(batch.error_bound[block] <= self.tolerance)] = Flag.NOT_CONVERGED
        batch.flags[block] = flags

    def _log_priors(self, block: slice) -> Array:
        packed, share = self.template.packed, self.template.background
        if self.priors.shape[0] == 1:
            return packed.log_prior[None]
        priors = self.priors[block].compress(packed.kept, axis=1)
        if share:
            priors = np.column_stack([priors * (1 - share), np.full(priors.shape[0], share)])
        return np.log(priors, out=np.full(priors.shape, -np.inf), where=priors > 0)

    def solve_safeguarded(self, fit: int) -> None:
        batch, template, scale = self.batch, self.template, self.scales[fit]
        try:
            problem = template.replace(
                matrix=template.matrix * scale,
                counts=self.counts[fit],
                prior=self.priors[min(fit, self.priors.shape[0] - 1)],
                open_beam=template.open_beam * scale,
            )
        except InputError:  # counts on a ray that nothing passes
            batch.spectra[fit], batch.gap[fit], batch.error_bound[fit] = np.nan, np.inf, 2.0
            return
        form = replace(self.form, lam=float(batch.lam[fit]))
        solution = solve_newton(problem, form, tolerance=self.tolerance, compiled=False)
        batch.spectra[fit], batch.background[fit] = solution.spectrum, solution.background
        batch.gap[fit], batch.error_bound[fit] = solution.gap, solution.error_bound
        batch.iterations[fit] += solution.iterations
        batch.flags[fit] = Flag.OK if solution.converged else Flag.NOT_CONVERGED

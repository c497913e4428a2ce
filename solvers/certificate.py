"""The certificate: a duality gap, and a bound on the distance from the optimum, for any solver's answer.

Both are computed in the exact objective, against multipliers that Newton's method finds. The answer is never changed.
"""

import math
from typing import Any

import numpy as np

from klspec.base.arrays import Array
from klspec.forms import Constrained, Form, MaxEntropy, Penalised
from klspec.problem import Packed, Problem
from klspec.solution import Certificate, Solution
from klspec.solvers.newton.dual import Dual
from klspec.solvers.newton.search import Witness, slack

# The excess of misfit that is allowed where the radius of (5) is not reached.
_INACTIVE_GAP = 1e-6


def certified_solution(
    problem: Problem,
    form: Form,
    dual: Dual,
    witness: Witness,
    tolerance: float,
    shares: Array | None = None,
    **fields: Any,
) -> Solution:
    """Return `shares` as a `Solution` with its certificate. By default they are the witness's own, which is Newton's.

    `fields` are the other solver's name, iterations and so on.
    """
    shares = witness.shares.copy() if shares is None else shares
    return Solution(
        problem,
        form,
        shares=shares,
        certificate=certify(dual, form, shares, witness, tolerance),
        nuisance=dual.sizes(shares, witness.point),
        terms=dual.nuisance,
        **{"solver": "newton", "lam": witness.lam, "iterations": witness.steps, **fields},
    )


def certify(dual: Dual, form: Form, shares: Array, witness: Witness, tolerance: float) -> Certificate:
    """Return the certificate of `shares`. They are converged if proven to be within `tolerance` (L1) of the optimum."""
    packed, point = dual.packed, witness.point
    distance = float(np.abs(shares - witness.shares).sum())
    unused = slack(dual, form, shares, point)
    violation = max(0.0, -unused)
    gap = packed.radius(shares) if point is None else form_gap(form, dual.gap(shares, point), point.lam, unused)
    if witness.error_bound is None:
        return _certify_inactive(dual, shares, witness, violation=violation, close=distance <= tolerance)
    bound = distance + witness.error_bound
    if point is not None and isinstance(form, Penalised):
        bound = min(bound, dual.error_bound(shares, point))
    bound = spectrum_bound(packed, shares, bound, dual.normalised)
    if dual.nuisance is not None and not math.isfinite(dual.misfit(shares, point)):
        remark = "no sizes of the nuisance terms were found that make the mean counts valid"
        return Certificate(converged=False, gap=math.inf, error_bound=bound, violation=violation, remark=remark)
    return Certificate(converged=bound <= tolerance, gap=gap, error_bound=bound, violation=violation)


def form_gap(form: Form, lagrangian_gap: float, lam: float, unused: float) -> float:
    """Convert the gap of (7) to the form's own objective. Exceeding a bound counts like leaving it `unused`."""
    if isinstance(form, Constrained):
        return lagrangian_gap + lam * abs(unused)
    if isinstance(form, MaxEntropy):
        return (lagrangian_gap + abs(unused)) / lam
    return lagrangian_gap


def spectrum_bound(packed: Packed, shares: Array, bound: float, normalised: bool = True) -> float:
    """Convert an L1 bound on the shares to one on the spectrum, from which the background is divided out."""
    if not normalised:
        floor = packed.background(shares)
        rest = float(shares.sum()) - floor
        return bound * (1 + 2 * floor / rest) if rest > 0 else math.inf
    primary = 1 - packed.background(shares)
    return min(bound / primary, 2.0) if primary > 0 else 2.0


def _certify_inactive(dual: Dual, shares: Array, witness: Witness, violation: float, close: bool) -> Certificate:
    """Certify (5) where its radius is not reached. Then λ = 0, and the gap bounds the misfit but not the spectrum."""
    assert witness.point is not None
    packed = dual.packed
    misfit = dual.misfit(shares, witness.point)
    gap = max(misfit - dual.misfit_floor(witness.point), 0.0)
    allowed = _INACTIVE_GAP + 1e-10 * dual.flat_lam()
    columns = np.vstack([packed.matrix / packed.matrix.max(initial=1e-300), np.ones(shares.size)])
    support = columns[:, witness.shares > 1e-9]
    if dual.nuisance is not None:
        # An unpenalised term can stand in for a change of the spectrum.
        shapes = dual.nuisance.shapes[:, np.isinf(dual.nuisance.spreads)]
        shapes = shapes / np.abs(shapes).max(axis=0, initial=1e-300)
        support = np.column_stack([support, np.pad(shapes, ((0, 1), (0, 0)))])
    unique = np.linalg.matrix_rank(support) == support.shape[1]
    converged = gap <= allowed and violation <= math.sqrt(np.finfo(float).eps) and (close or not unique)
    remark = "the radius is not reached, so the fit is certified and the spectrum is not"
    return Certificate(converged=bool(converged), gap=gap, error_bound=None, violation=violation, remark=remark)

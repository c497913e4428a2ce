"""The paper's problems, as it writes them.

`terms.misfit` is KL(c, Xs), and `terms.divergence` is KL(s, prior). `encodings.py` writes these two as cones, and
`model.py` adds Σ s = 1 and the user's extras. With nuisance terms, KL(c, Xs) stands for KL(c, Xs + Ga) plus the
penalty on their sizes a: see `nuisance.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp

from klspec.forms import Constrained, Form, MaxEntropy, is_normalised, single_lam
from klspec.formulations.encodings import Centre, Terms, encode
from klspec.problem import Packed


@dataclass(frozen=True)
class BestFit:
    """The smallest misfit on the simplex, whatever the prior: (5) without its bound."""


@dataclass(frozen=True)
class Statement:
    """An objective to minimise over the simplex, and the bound that (5) and (6) add."""

    minimise: cp.Expression
    subject_to: cp.Constraint | None = None


def constrained(terms: Terms, radius: float) -> Statement:
    """(5): minimise KL(c, Xs) subject to KL(s, prior) ≤ radius."""
    return Statement(minimise=terms.misfit, subject_to=terms.divergence <= radius)


def max_entropy(terms: Terms, misfit: float) -> Statement:
    """(6): minimise KL(s, prior) subject to KL(c, Xs) ≤ misfit."""
    return Statement(minimise=terms.divergence, subject_to=terms.misfit <= misfit)


def lagrangian(terms: Terms, lam: float) -> Statement:
    """(7), or (11) if the divergence has weights: minimise KL(c, Xs) + λ KL(s, prior)."""
    return Statement(minimise=terms.misfit + lam * terms.divergence)


def best_fit(terms: Terms) -> Statement:
    """Minimise KL(c, Xs)."""
    return Statement(minimise=terms.misfit)


def state(terms: Terms, form: Form | BestFit) -> Statement:
    """Return the objective and the bound of `form`."""
    if isinstance(form, BestFit):
        return best_fit(terms)
    if isinstance(form, Constrained):
        return constrained(terms, form.radius)
    if isinstance(form, MaxEntropy):
        return max_entropy(terms, form.misfit)
    return lagrangian(terms, single_lam(form))


def sums_to_one(form: Form | BestFit) -> bool:
    """Return whether Σ s = 1 is imposed, as it is unless (7) or (11) has `normalised=False`."""
    return isinstance(form, BestFit) or is_normalised(form)


def likelihood(packed: Packed, centre: Centre | None = None) -> tuple[cp.Problem, cp.Expression]:
    """Return the problem that EM solves, minimise KL(c, Xs) over s ≥ 0 without Σ s = 1, and the expression for s.

    `packed` is a problem's `.packed`. The encoding is most accurate near `centre`: see `encodings.py`.
    """
    terms = encode(packed, centre=centre, normalised=False)
    return cp.Problem(cp.Minimize(terms.misfit), [*terms.misfit_cones, terms.shares >= 0]), terms.shares

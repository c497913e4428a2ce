"""The paper's problems as CVXPY models. Importing this package loads CVXPY. The problems are::

    (5)   minimise KL(c, Xs)                      subject to KL(s, prior) ≤ radius
    (6)   minimise KL(s, prior)                   subject to KL(c, Xs) ≤ misfit
    (7)   minimise KL(c, Xs) + λ KL(s, prior)
    (11)  minimise KL(c, Xs) + λ KL_w(s, prior)

each over the spectra s ≥ 0 with Σ s = 1. Here c are the counts of the rays, Xs the counts that s predicts, and
KL(x, y) = Σ x log(x / y) + y - x is the paper's (4). KL_w weights each bin's term. Read `statements.py` first;
`build` returns any of the four as a problem to inspect or extend.

The code calls the unknowns *shares*: those of the open beam in each bin where the prior is positive, and then that of
the unattenuated background, if one is fitted. *Extras* are what a user adds to a form: constraints, penalties,
nuisance terms, or another data term or divergence.
"""

from klspec.forms import Extras
from klspec.formulations.model import Model, build
from klspec.formulations.statements import BestFit, likelihood

__all__ = ["BestFit", "Extras", "Model", "build", "likelihood"]

"""The solvers, and the certificate that judges them all. They know arrays, and nothing of x-rays.

`solve.py` is the entry point, and `table.py` lists the methods: Newton's on the dual (`newton/`), the paper's
exponentiated gradient (`eg.py`), and CVXPY's conic solvers (`conic/`). `klspec.formulations` states the problems.

Words used throughout:

    shares     the unknowns: the open beam's share in each bin with a positive prior, and then the background's
    packed     the problem's arrays, reduced to those unknowns
    lit, dark  the rays that have counts, and those that have none
    extras     what a user adds to a form: constraints, penalties, nuisance terms, a data term, a divergence
    witness    a nearly optimal dual point, with its spectrum, against which any answer is certified
"""

"""One of the paper's claims, with our figure for it and the test that gives its verdict."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Claim:
    """`test` says in words what `reproduced` and `in_kind` ask. `cause` is shown if the claim falls short.

    A claim is `fitted` if a parameter was chosen to meet it. Meeting it is then no evidence.
    """

    claim: str
    paper: str
    ours: str
    test: str
    reproduced: bool | np.bool_ = False
    in_kind: bool | np.bool_ = False
    cause: str = ""
    fitted: bool = False

    @property
    def verdict(self) -> str:
        if self.reproduced:
            return "fitted" if self.fitted else "reproduced"
        return "reproduced in kind" if self.in_kind else "not reproduced"


def listed(values: Iterable[Any], spec: str) -> str:
    """Return the values in the format `spec`, as "a, b and c"."""
    *others, last = (format(value, spec) for value in values)
    return f"{', '.join(others)} and {last}" if others else last

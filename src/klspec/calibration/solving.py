"""How an estimate's convex problems are solved."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from klspec.forms import Extras, Form
from klspec.problem import Problem
from klspec.solution import Solution
from klspec.solvers.solve import solve


@dataclass(frozen=True)
class Solving:
    """A solver, and the other arguments of `klspec.solve` that the user gave."""

    solver: Any
    options: dict[str, Any]

    def __call__(self, problem: Problem, form: Form, **more: Any) -> Solution:
        options = self.options | more
        if self.solver in ("auto", "newton") and options.keys() <= {"tolerance", "check"}:
            # The kernel rounds differently, and an estimate must not depend on what the program has solved before.
            options["compiled"] = False
        return solve(problem, form, self.solver, **options)

    @property
    def extras(self) -> Extras:
        return Extras.of(**{each.name: self.options[each.name] for each in fields(Extras) if each.name in self.options})

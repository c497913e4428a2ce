"""Certified x-ray spectrum estimation from transmission through known materials.

Names are loaded on first use, so that `import klspec` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from klspec.calibration.estimation import estimate as estimate
    from klspec.calibration.result import Estimate as Estimate
    from klspec.errors import InfeasibleError as InfeasibleError
    from klspec.errors import InputError as InputError
    from klspec.errors import KlspecError as KlspecError
    from klspec.errors import SolveError as SolveError
    from klspec.files.results import load_result as load_result
    from klspec.files.results import save_result as save_result
    from klspec.files.spectrum_reader import read_spectrum as read_spectrum
    from klspec.files.spectrum_writer import write_spectrum as write_spectrum
    from klspec.files.table import read_table as read_table
    from klspec.forms import Constrained as Constrained
    from klspec.forms import Lagrangian as Lagrangian
    from klspec.forms import MaxEntropy as MaxEntropy
    from klspec.forms import Weighted as Weighted
    from klspec.problem import Problem as Problem
    from klspec.solution import Solution as Solution
    from klspec.solvers.batch import Batch as Batch
    from klspec.solvers.batch import solve_batch as solve_batch
    from klspec.solvers.comparison import compare as compare
    from klspec.solvers.dispatch import solve as solve
    from klspec.solvers.em import em as em
    from klspec.solvers.equivalence import convert as convert
    from klspec.solvers.equivalence import path as path

__version__ = "0.1.0"

_MODULES = {
    "calibration.estimation": ("estimate",),
    "calibration.result": ("Estimate",),
    "errors": ("InfeasibleError", "InputError", "KlspecError", "SolveError"),
    "files.results": ("load_result", "save_result"),
    "files.spectrum_reader": ("read_spectrum",),
    "files.spectrum_writer": ("write_spectrum",),
    "files.table": ("read_table",),
    "forms": ("Constrained", "Lagrangian", "MaxEntropy", "Weighted"),
    "problem": ("Problem",),
    "solution": ("Solution",),
    "solvers.batch": ("Batch", "solve_batch"),
    "solvers.comparison": ("compare",),
    "solvers.dispatch": ("solve",),
    "solvers.em": ("em",),
    "solvers.equivalence": ("convert", "path"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'klspec' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"klspec.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

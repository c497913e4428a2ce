"""What each command's `--help` shows first: an example, and the everyday options."""

import inspect
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperOption


class Opening(NamedTuple):
    """A command's examples, and its everyday options in the order in which they are shown."""

    examples: list[str]
    everyday: str


OPENINGS = {
    "estimate": Opening(
        ["wedge.csv --kvp 120 --filter Al:2mm --detector CsI:0.6mm", "wedge.csv --prior spectrum.spk --lam 300"],
        "--kvp --filter --detector --window --prior --out --force",
    ),
    "predict": Opening(["result objects.csv --out predicted.csv"], "--out --force"),
    "hardening": Opening(
        ["result --material water --reference 60 --out water.csv"],
        "--material --reference --thickest --steps --polynomial --out --force",
    ),
    "export": Opening(["result spectrum.spc", "result photons.spk --tube"], "--format --tube --force"),
    "bounds": Opening(
        ["wedge.csv --kvp 120", "wedge.csv --kvp 120 --background --band 20:40 --behind Cu:1mm"],
        "--kvp --level --band --behind --out --force",
    ),
    "compare": Opening(
        ["wedge.csv --kvp 120 --solver newton --solver clarabel"],
        "--kvp --filter --detector --prior --lam --solver --out --force",
    ),
    "design": Opening(
        ["--kvp 120 --steps 12 --out plan.csv", "sheets.csv --kvp 120 --behind water:20cm"],
        "--kvp --filter --detector --prior --photons --steps --out --force",
    ),
    "tabulate": Opening(
        [
            "scan.npy --rod Al:20mm --rod PMMA:32mm --pixel 0.4mm --open-beam 30000 --out rods.csv",
            "scan.npy --paths PMMA=lengths_cm.npy --open-beam flat.tif --out disc.csv",
        ],
        "--rod --pixel --source-axis --source-detector --paths --open-beam --out --force",
    ),
    "calibrate": Opening(
        ["scan.h5 --phantom steps.csv --kvp 100 --thresholds 25,60"],
        "--phantom --kvp --filter --detector --thresholds --out --force",
    ),
    "correct": Opening(
        ["result scan.npy --material water --reference 60 --open-beam 30000 --out mono.npy"],
        "--material --reference --thickness --open-beam --out --force",
    ),
    "decompose": Opening(
        ["spectra.h5 object.npy --basis Al --basis PMMA"], "--basis --reference --exposure --out --force"
    ),
    "reproduce": Opening(
        ["agreement --quick --out trial", "paper --truth low.csv --prior medium.csv"], "--quick --out --seed"
    ),
}
# The rest follow by panel, from the most used to the least. A panel that is not listed comes last.
_PANELS = ("Scan", "Rods", "Prior", "Series", "Plan", "Table", "Bench", "Problem", "Constraints")


class Command(TyperCommand):
    """A command whose help opens as `OPENINGS` says."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(name, **settings)
        examples, everyday = OPENINGS[name]
        # Typer keeps the lines of a paragraph that starts with \b.
        lines = "\n".join(f"  klspec {name} {example}" for example in examples)
        self.help = f"{inspect.cleandoc(self.help or '')}\n\n\b\nFor example:\n{lines}"
        options = [each for each in self.params if isinstance(each, TyperOption)]
        by_name = {spelling: each for each in options for spelling in each.opts}
        first = [by_name[spelling] for spelling in everyday.split()]
        for each in first:
            each.rich_help_panel = None
        arguments = [each for each in self.params if each not in options]
        self.params = [*arguments, *first, *sorted((each for each in options if each not in first), key=_place)]


def _place(option: TyperOption) -> int:
    return _PANELS.index(option.rich_help_panel) if option.rich_help_panel in _PANELS else len(_PANELS)

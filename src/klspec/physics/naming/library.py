"""The materials known by name. To add one, add a row: its usual name, then its other spellings after each "|"."""

import json
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from klspec.errors import InputError
from klspec.physics.elements import element, formula_masses, symbols, xraydb_compounds


class Meaning(NamedTuple):
    """`density` is None where the user must give it. `masses` are the elements', on any scale."""

    name: str
    density: float | None
    masses: Mapping[str, float]


# Formula, and density in g/cm³.
_COMPOUNDS = {
    "PMMA|acrylic|plexiglas|plexiglass|perspex|lucite|acrylic glass|polymethyl methacrylate": ("C5H8O2", 1.19),
    "water|H2O": ("H2O", 1.0),
    "air": ("N1.5617O0.4191Ar0.0093C0.0003", 0.001205),
    "polyethylene|PE|polythene": ("C2H4", 0.94),
    "HDPE|PE-HD|PEHD|high-density polyethylene": ("C2H4", 0.95),
    "LDPE|PE-LD|low-density polyethylene": ("C2H4", 0.92),
    "UHMWPE|PE-UHMW|UHMW": ("C2H4", 0.93),
    "polystyrene|PS": ("C8H8", 1.06),
    "polycarbonate|lexan|makrolon|PC|kimol": ("C16H14O3", 1.20),
    "POM|delrin|acetal|POM-C|POM-H|polyoxymethylene": ("CH2O", 1.42),
    "PTFE|teflon|polytetrafluoroethylene": ("C2F4", 2.20),
    "PVC|PVC-U|UPVC|polyvinyl chloride": ("C2H3Cl", 1.406),
    "ABS|acrylonitrile butadiene styrene": ("C15H17N", 1.05),
    "PLA|polylactic acid|polylactide": ("C3H4O2", 1.24),
    "PETG": ("C12H11.3O4", 1.27),
    "PEI|ultem|polyetherimide": ("C37H24N2O6", 1.27),
    "PPS|polyphenylene sulfide": ("C6H4S", 1.35),
    "PSU|polysulfone": ("C27H22O4S", 1.24),
    "PA12|nylon 12": ("C12H23NO", 1.01),
    "PI|polyimide|kapton": ("C22H10N2O5", 1.42),
    "alumina": ("Al2O3", 3.95),
    "fused silica|fused quartz|quartz glass": ("SiO2", 2.20),
    "graphite|graphite carbon": ("C", 2.26),
    "diamond|diamond carbon": ("C", 3.52),
    "hydroxyapatite": ("Ca10(PO4)6(OH)2", 3.16),
    "CsI|caesium iodide|cesium iodide": ("CsI", 4.51),
    "NaI|sodium iodide": ("NaI", 3.667),
    "GOS|Gd2O2S|gadox|gadolinium oxysulfide": ("Gd2O2S", 7.32),
    "CdWO4|cadmium tungstate|CWO": ("CdWO4", 7.90),
    "CdTe|cadmium telluride": ("CdTe", 5.85),
    "CZT|CdZnTe|cadmium zinc telluride": ("Cd0.9Zn0.1Te", 5.78),
    "GaAs|gallium arsenide": ("GaAs", 5.32),
    "BGO|bismuth germanate": ("Bi4Ge3O12", 7.13),
    "LSO": ("Lu2SiO5", 7.40),
    "LYSO": ("Lu1.8Y0.2SiO5", 7.10),
    "GSO": ("Gd2SiO5", 6.71),
    "LuAG": ("Lu3Al5O12", 6.73),
    "GAGG": ("Gd3Al2Ga3O12", 6.63),
    "GGG": ("Gd3Ga5O12", 7.08),
    "YAP": ("YAlO3", 5.37),
    "PWO|lead tungstate": ("PbWO4", 8.28),
}

# The name of SpekPy's definition. They are chosen one by one, since some are faulty: its naval brass holds samarium.
_FROM_SPEKPY = {
    "PP|polypropylene|polypropene": "Polypropylene",
    "PET|PETP|mylar|polyethylene terephthalate": "Polyethylene Terephthalate (Mylar)",
    "polyurethane|PU|PUR": "Polyurethane",
    "PVDF|kynar|polyvinylidene fluoride": "Polyvinylidene Fluoride (Kynar)",
    "nylon|polyamide|PA": "Nylon (Type 6 And Type 66)",
    "PA6|nylon 6": "Nylon (Type 6 And Type 66)",
    "PA66|PA6.6|nylon 66|nylon 6.6|nylon 6/6": "Nylon (Type 6 And Type 66)",
    "paraffin|paraffin wax": "Wax, Paraffin",
    "glass|soda-lime glass|plate glass|float glass|window glass": "Glass (Plate)",
    "borosilicate glass|borosilicate|pyrex|duran": "Glass Borosilicate (Corning Pyrex 7740)",
    "concrete": "Concrete",
    "bone": "Bone, Cortical (ICRU)",
    "cortical bone": "Bone, Cortical (ICRU)",
    "compact bone": "Bone, Compact (ICRU)",
    "SB3": "Bone Substitute (SB3)",
    "soft tissue": "Tissue, Soft (ICRP)",
    "adipose tissue|adipose|fat": "Adipose Tissue (ICRU)",
    "muscle|skeletal muscle": "Muscle Skeletal (ICRU)",
    "blood": "Blood, Whole (ICRU)",
    "breast tissue": "Breast Tissue (ICRU)",
    "BR12": "Breast Tissue Substitute (BR12, Epoxy-based)",
    "solid water|WT1": "WT1 Water Substitute (Epoxy-based)",
    "brass|yellow brass": "Copper Alloy (Yellow Brass)",
    "C260|C26000|cartridge brass": "Copper Alloy (Cartridge Brass)",
    "C360|C36000|free-cutting brass": "Copper Alloy (Free Cutting Brass)",
    "kovar": "Kovar",
    "Al 1100|Al99|Al99.0": "Aluminum Alloy (Type 1100)",
    "Al 2014": "Aluminum Alloy (Type 2014)",
    "Al 6061": "Aluminum Alloy (Type 6061)",
    "SS302": "Steel, Stainless (Type 302)",
}

# The base metal, the nominal per cent by mass of each addition, and the density.
_ALLOYS: dict[str, tuple[str, dict[str, float], float]] = {
    "steel|mild steel|carbon steel": ("Fe", {"Mn": 0.8, "Si": 0.2, "C": 0.2}, 7.85),
    "S235|S235JR|St37|1.0038": ("Fe", {"Mn": 1.0, "C": 0.17}, 7.85),
    "S355|S355JR|S355J2|St52": ("Fe", {"Mn": 1.4, "Si": 0.4, "C": 0.2}, 7.85),
    "C45|Ck45|C45E|S45C|1.0503|AISI 1045": ("Fe", {"Mn": 0.65, "C": 0.45, "Si": 0.25}, 7.85),
    "stainless steel|stainless|SS|inox": ("Fe", {"Cr": 18.5, "Ni": 9, "Mn": 1.5, "Si": 0.5}, 7.93),
    "SS304|1.4301|V2A|X5CrNi18-10": ("Fe", {"Cr": 18.5, "Ni": 9, "Mn": 1.5, "Si": 0.5}, 7.93),
    "SS304L|1.4307": ("Fe", {"Cr": 18.5, "Ni": 9, "Mn": 1.5, "Si": 0.5}, 7.93),
    "SS316|1.4401|V4A": ("Fe", {"Cr": 17, "Ni": 12, "Mo": 2.5, "Mn": 1.5, "Si": 0.5}, 8.0),
    "SS316L|1.4404": ("Fe", {"Cr": 17, "Ni": 12, "Mo": 2.5, "Mn": 1.5, "Si": 0.5}, 8.0),
    "Al 1050|Al99.5": ("Al", {"Fe": 0.3, "Si": 0.15}, 2.71),
    "Al 2024": ("Al", {"Cu": 4.4, "Mg": 1.5, "Mn": 0.6}, 2.78),
    "Al 3003": ("Al", {"Mn": 1.2, "Cu": 0.12}, 2.73),
    "Al 5052": ("Al", {"Mg": 2.5, "Cr": 0.25}, 2.68),
    "Al 5083": ("Al", {"Mg": 4.4, "Mn": 0.7, "Cr": 0.15}, 2.66),
    "Al 5754": ("Al", {"Mg": 3}, 2.66),
    "Al 6060": ("Al", {"Mg": 0.5, "Si": 0.45, "Fe": 0.2}, 2.70),
    "Al 6063": ("Al", {"Mg": 0.7, "Si": 0.4}, 2.70),
    "Al 6082": ("Al", {"Si": 1.0, "Mg": 0.9, "Mn": 0.7}, 2.70),
    "Al 7075": ("Al", {"Zn": 5.6, "Mg": 2.5, "Cu": 1.6, "Cr": 0.23}, 2.81),
    "AlMg3": ("Al", {"Mg": 3}, 2.66),
    "AlSi10Mg": ("Al", {"Si": 10, "Mg": 0.35}, 2.67),
    "C110|C11000|Cu110|Cu-ETP|CW004A": ("Cu", {}, 8.91),
    "C101|C10100|Cu101|OFHC|Cu-OF|Cu-OFE": ("Cu", {}, 8.94),
    "CuZn30": ("Cu", {"Zn": 30}, 8.53),
    "CuZn37|Ms63|CW508L": ("Cu", {"Zn": 37}, 8.44),
    "CuZn39Pb3|Ms58|CW614N": ("Cu", {"Zn": 39, "Pb": 3}, 8.47),
    "CuSn6": ("Cu", {"Sn": 6}, 8.80),
    "CuSn8": ("Cu", {"Sn": 8}, 8.80),
    "Ti6Al4V|TiAl6V4|Ti64|Ti grade 5|titanium grade 5": ("Ti", {"Al": 6, "V": 4}, 4.43),
}

# A grade such as "SS316" or "Al 6061" may also stand alone, or before or after one of its family's words.
_FAMILIES = {
    "SS": ("SS", "AISI", "SAE", "SUS", "type", "steel", "stainless", "stainless steel"),
    "Al ": ("Al", "AA", "AW", "EN AW", "aluminium", "aluminum", "aluminium alloy", "aluminum alloy"),
}
_ELEMENT_SPELLINGS = {"aluminium": "Al", "caesium": "Cs", "sulphur": "S", "wolfram": "W"}


@cache
def spellings() -> Mapping[str, str]:
    """Every spelling, with its key for `look_up`. Later entries win."""
    rows = (*_COMPOUNDS, *_FROM_SPEKPY, *_ALLOYS)
    ours = {name.casefold() for row in rows for name in row.split("|")}
    keys = {name: name for name in xraydb_compounds() if name not in ours}
    for symbol in symbols():
        keys[symbol] = keys[element(symbol).name.casefold()] = symbol
    for row in rows:
        names = row.split("|")
        keys |= dict.fromkeys([*names, *_grade_spellings(names[0])], row)
    return keys | _ELEMENT_SPELLINGS


def look_up(key: str) -> Meaning:
    name = key.partition("|")[0]
    if key in symbols():
        return Meaning(name, element(key).density, {key: 1.0})
    if key in _FROM_SPEKPY:
        return Meaning(name, *_spekpy_definition(_FROM_SPEKPY[key]))
    if key in _ALLOYS:
        base, additions, density = _ALLOYS[key]
        return Meaning(name, density, {base: 100 - sum(additions.values()), **additions})
    formula, density = _COMPOUNDS.get(key) or xraydb_compounds()[key]
    return Meaning(name, density, formula_masses(formula))


def _grade_spellings(name: str) -> list[str]:
    for prefix, words in _FAMILIES.items():
        if name.startswith(prefix):
            grade = name.removeprefix(prefix)
            return [grade, *(f"{word} {grade}" for word in words), *(f"{grade} {word}" for word in words)]
    return []


@cache
def _spekpy_definition(name: str) -> tuple[float, Mapping[str, float]]:
    """Read from SpekPy's files, since importing it is slow."""
    package = find_spec("spekpy")
    path = Path((package and package.origin) or "").parent / "data" / "matl_def" / f"{name}.comp"
    if not path.is_file():
        raise InputError(f"SpekPy's definition of {name!r} is missing; reinstall SpekPy, or give the mass fractions")
    composition = json.loads(path.read_bytes())["composition"]
    masses = {symbols()[number - 1]: share for number, share in composition["elements"]}
    return round(composition["density"], 6), masses

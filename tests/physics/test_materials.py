import pytest

from klspec import InputError
from klspec.physics import material
from klspec.physics.units import parse_length


@pytest.mark.parametrize(("name", "nist"), [("Al", 0.2778), ("PMMA", 0.1924), ("water", 0.2059), ("Cu", 1.593)])
def test_mass_attenuation_at_60_kev_is_nists(name, nist):
    assert material(name).mass_attenuation(60.0) == pytest.approx(nist, rel=1e-3)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("aluminium", "Al"), ("Aluminum", "Al"), ("AL", "Al"), ("acrylic", "PMMA"), ("pmma", "PMMA"), ("tin", "Sn")],
)
def test_spellings(spelling, name):
    assert material(spelling) == material(name)


@pytest.mark.parametrize(("formula", "elements"), [("TiN", {"Ti", "N"}), ("CO", {"C", "O"})])
def test_a_formula_is_never_taken_for_an_element(formula, elements):
    assert set(dict(material(formula, 2.0).fractions)) == elements
    with pytest.raises(InputError, match="needs a density"):
        material(formula)


@pytest.mark.parametrize(("name", "density"), [("Mg", 1.74), ("CsI", 4.51), ("Al@2.66", 2.66), ("C", 2.26)])
def test_densities(name, density):
    assert material(name).density == pytest.approx(density, abs=0.01)


def test_mass_fractions_give_what_the_formula_gives():
    for mixture in (material({"H": 0.1119, "O": 0.8881}, 1.0), material("H:11.19,O:88.81@1")):
        assert mixture.attenuation(30.0) == pytest.approx(material("H2O").attenuation(30.0), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("aluminim", "Did you mean alumin"),
        ("co", "element Co or the compound CO"),
        ("Cu:0.5,Zn:0.2@8", "sum to 0.7"),
        ("Al@2700", "g/cm³"),
        ("Al@-1", "positive"),
    ],
)
def test_bad_materials(text, message):
    with pytest.raises(InputError, match=message):
        material(text)


def test_energies_in_ev_are_refused():
    with pytest.raises(InputError, match="are they in keV"):
        material("Al").attenuation([60_000])


@pytest.mark.parametrize(("text", "cm"), [("1mm", 0.1), ("300 µm", 0.03), ("2in", 5.08), ("10mil", 0.0254)])
def test_lengths(text, cm):
    assert parse_length(text, "it") == pytest.approx(cm)


def test_a_length_needs_its_unit():
    with pytest.raises(InputError, match="has no unit"):
        parse_length("1", "filter")


@pytest.mark.parametrize(
    ("names", "density"),
    [(("PP", "polypropylene"), 0.90), (("PET", "Mylar"), 1.39), (("graphite", "graphite carbon"), 2.26)],
)
def test_two_names_of_one_material_agree(names, density):
    first, second = map(material, names)
    assert first.same_as(second) and first.density == pytest.approx(density, abs=0.015)

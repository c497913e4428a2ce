from pathlib import Path

import pytest

from klspec.errors import InputError
from klspec.files.tables.phantom import Materials, overriding
from klspec.files.tables.reader import read_phantom


def test_wedges_side_by_side_are_printed_under_both_headings():
    table = read_phantom(Path(__file__).parent / "simulated" / "side_by_side.csv")
    assert table.header == ["Al_mm", "I_Al or I_Cu", "Cu_mm"]


def test_a_long_table_of_open_beams_says_so(tmp_path):
    (tmp_path / "open.csv").write_text("material,thickness_mm,counts\nAl,0,100\nCu,0,101\n")
    with pytest.raises(InputError, match=r"every thickness in .*thickness_mm.* is 0"):
        read_phantom(tmp_path / "open.csv")


def test_a_material_is_defined_once_under_all_its_names():
    with pytest.raises(InputError, match="both define PMMA"):
        Materials({"PMMA": "PMMA@1.17", "acrylic": "PMMA@1.2"})
    assert Materials(overriding({"PMMA": "PMMA@1.17"}, {"acrylic": "PMMA@1.2"}))("PMMA").density == 1.2


def test_an_option_that_repeats_a_name_is_refused(cli):
    Path("wedge.csv").write_text("Al_mm,counts\n0,1000\n1,800\n2,700\n")
    twice = ("--material", "Al=Al@2.7", "--material", "Al=Al@2.6")
    assert "both define" in cli("estimate", "wedge.csv", "--kvp", 80, *twice, status=1).err


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Al_mm,PMMA_cm\n5,2\n", {}, "5 mm Al + 20 mm PMMA"),
        ("material,thickness (inch)\nAl,0.25\n", {}, "0.25 inch Al"),
        ("Cu\n50\n", {"unit": "um"}, "50 µm Cu"),
    ],
)
def test_rays_are_described_in_the_tables_unit(tmp_path, text, options, words):
    (tmp_path / "steps.csv").write_text(text)
    assert read_phantom(tmp_path / "steps.csv", **options).phantom.select([0]).describe(0) == words

import pytest

from klspec import InputError
from klspec.files.tables.bounds import read_bounds


def test_the_unit_of_the_energies_is_used(tmp_path):
    (tmp_path / "bounds.csv").write_text("energy (MeV),lower,upper\n0.02,0,0.1\n0.06,0,0.2\n")
    assert read_bounds(tmp_path / "bounds.csv").energies == pytest.approx([20, 60])


@pytest.mark.parametrize("text", ["keV,lower,upper\n20,0,1%\n", "keV,lower (%),upper (%)\n20,0,1\n"])
def test_a_percentage_is_not_taken_for_a_share(tmp_path, text):
    (tmp_path / "bounds.csv").write_text(text)
    with pytest.raises(InputError, match="without %"):
        read_bounds(tmp_path / "bounds.csv")

import warnings

import numpy as np
import pytest

import klspec
from klspec.physics import Spectrum
from support import ENERGIES, truth

# One photon at 20 keV, two at 30 and one at 60 make a mean of 35.
PAIRS = list(zip(range(10, 80, 10), [0, 1, 2, 0, 0, 1, 0], strict=True))


def rows(template, scale=1, shift=0):
    return "".join(template.format((energy + shift) * scale, value) + "\n" for energy, value in PAIRS)


LAYOUTS = {
    "plain": rows("{} {}"),
    "header": "Energy (keV);Photons\n" + rows("{},0;{}"),
    "eV": rows("{},{}", 1000),
    "MeV": "E [MeV]\tN\n" + rows("{}\t{}", 1e-3),
    "energy second": "photons,Energy (eV)\n" + rows("{1},{0}", 1000),
    "notes and an index": ",keV,N,notes\n" + rows("1,{},{},seen"),
    "falling": "".join(reversed(rows("{} {}").splitlines(True))),
    "edges": "".join(f"{energy - 5} {energy + 5} {value}\n" for energy, value in PAIRS),
    "MC-GPU": "# a comment\n" + rows("{} {}", 1000, -5) + "75e3 -1\n80e3 5\n",
    "XCIST": "7\n" + rows("{},{}") + "10\n",
    "SpekCalc": "**** INPUTS ****\nkVp [kV] hvMIN [keV] Dhv [keV]\n70 7 10\n**** CALCULATED SPECTRUM ****\n"
    "Energy[keV]  N[keV cm^2 mAs]^-1 @ 1 meter\n" + rows("{}  {}"),
    "Spektr": "".join(f"{dict(PAIRS).get(energy, 0)}\n" for energy in range(1, 151)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_are_recognised_by_content(tmp_path, name):
    (tmp_path / "prior").write_text(LAYOUTS[name])
    assert klspec.read_spectrum(tmp_path / "prior").mean_energy == pytest.approx(35)


@pytest.mark.parametrize("content", ["20,21,22,50,80\n0,1,2,30,60\n", "keV,per keV\n20,0\n21,1\n22,2\n50,30\n80,60\n"])
def test_a_density_on_an_uneven_grid_is_integrated(tmp_path, content):
    (tmp_path / "ramp").write_text(content)
    assert klspec.read_spectrum(tmp_path / "ramp").mean_energy == pytest.approx(20 + 2 / 3 * 60, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("20 1\n30 -2\n40 1\n", "row 2: -2 is negative"),
        ("20 1\n40 2\n30 1\n50 1\n", "row 3: the energies are out of order"),
        ("20 1\n30 x\n40 1\n", "row 2"),
        ("20,30,40,50,60\n1,2,n/a,2,1\n", "row 2, cell 3"),
        ("9\n20,1\n30,2\n", "announces 9 bins"),
        ("20 1 5\n30 2 5\n40 1 5\n", "--prior-column"),
        ("20 0\n30 0\n", "zero in every bin"),
        ("keV,N\nNaN,1\n30,2\n40,1\n", "row 2"),
        ("keV,N\n#DIV/0!,1\n30,2\n40,1\n", "row 2"),
        ("keV,N\nabout 20,1\n30,2\n40,1\n", "row 2"),
        ("keV,N\n,0\n1,2\n2,1\n3,1\n", "row 2"),
        ("Channel,Counts\n-,cts\n20,1\n21,2\n22,1\n", "no energies"),
        ("Channel,Counts\n#REF!,0\nabout 19,0\n20,1\n21,2\n22,1\n", "no energies"),
    ],
)
def test_bad_spectra(tmp_path, content, message):
    (tmp_path / "prior").write_text(content)
    with pytest.raises(klspec.InputError, match=message):
        klspec.read_spectrum(tmp_path / "prior")


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("spekpy_120kV.spk", 60.60),
        ("spekcalc_70kV.spec", 40.13),
        ("mcgpu_90kV.spc", 49.50),
        ("xcist_120kV.dat", 60.05),
        ("spektr.txt", 99.56),
        ("tasmip_120kV.csv", 58.79),
        ("xpecgen_100kV.csv", 49.64),
    ],
)
def test_other_peoples_files(samples, name, mean):
    spectrum = klspec.read_spectrum(samples / "spectra" / name)
    assert [spectrum.mean_energy, spectrum.for_fitting().mean_energy] == pytest.approx([mean] * 2, abs=0.05)


@pytest.mark.parametrize("suffix", [".spk", ".spc", ".dat"])
def test_exports_read_back_unchanged(tmp_path, suffix):
    klspec.write_spectrum(Spectrum(ENERGIES, truth()), tmp_path / f"out{suffix}")
    back = klspec.read_spectrum(tmp_path / f"out{suffix}")
    assert np.array_equal(back.energies, ENERGIES)
    assert back.shares == pytest.approx(truth(), rel=1e-14, abs=0)


def test_spekpy_and_we_open_each_others_files(tmp_path):
    klspec.write_spectrum(Spectrum(ENERGIES, truth()), tmp_path / "ours.spk")
    with warnings.catch_warnings():
        import spekpy

        opened = spekpy.Spek.load_from_file(str(tmp_path / "ours.spk"), ";")
        model = spekpy.Spek(kvp=80, dk=0.25).filter("Al", 2.0)
        for number, delimiter in enumerate(";,\t"):
            model.export_spectrum(str(tmp_path / f"theirs{number}.spk"), delim=delimiter)
    assert opened.get_emean() == pytest.approx(truth() @ ENERGIES)
    means = [klspec.read_spectrum(tmp_path / f"theirs{number}.spk").mean_energy for number in range(3)]
    assert means == pytest.approx([model.get_emean()] * 3, abs=1e-3)


def test_a_unit_in_the_preamble_is_no_header(tmp_path):
    (tmp_path / "prior").write_text("unit,keV\nk,phi\n20,10\n30,20\n40,70\n")
    assert klspec.read_spectrum(tmp_path / "prior").mean_energy == pytest.approx(36)


@pytest.mark.parametrize(
    ("content", "shares"),
    [
        ("E/keV,photons per bin\n20,1\n30,1\n50,2\n", [1, 1, 2]),
        ("low/keV,high/keV,photons\n20,30,1\n30,60,1\n", [1, 1]),
        ("low,high,photons per keV\n20,30,1\n30,60,1\n", [1, 3]),
    ],
)
def test_only_the_values_heading_says_whether_they_are_per_kev(tmp_path, content, shares):
    (tmp_path / "prior").write_text(content)
    assert klspec.read_spectrum(tmp_path / "prior").shares == pytest.approx(np.divide(shares, sum(shares)))


def test_a_column_of_spekpys_file_can_be_chosen(tmp_path):
    (tmp_path / "prior").write_text("# SpekPy\n# header end\n20;1;0\n30;2;1\n40;1;0\n")
    assert klspec.read_spectrum(tmp_path / "prior", 3).shares == pytest.approx([0, 1, 0])
    assert klspec.read_spectrum(tmp_path / "prior").shares == pytest.approx([0.25, 0.5, 0.25])

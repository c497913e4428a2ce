"""Columns and layouts as labs write them. The files in `simulated` hold the wedge of control.csv, unless stated."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from klspec import InputError, read_series, read_table
from klspec.cli.prior_options import PriorOptions
from klspec.cli.table_options import SignalOptions, TableOptions
from klspec.files.tables.reader import read_phantom

FILES = Path(__file__).parent / "simulated"
CONTROL = read_table(FILES / "control.csv")


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "wedge.csv").write_text(text.replace(";", "\n"), encoding="utf-8")
        return tmp_path / "wedge.csv"

    return write


@pytest.mark.parametrize(
    ("name", "options", "rays"),
    [
        *((f"{name}.csv", {}, 16) for name in ("exposure_time", "mas", "dark_level", "mm_al", "ratio_inverted")),
        *((f"{name}.csv", {}, 16) for name in ("log_attenuation", "areal_density", "steps_across")),
        ("side_by_side.csv", {}, 32),
        ("side_by_side.csv", {"signal": "I_Al"}, 16),
        ("ratio_inverted.csv", {"signal": "I0/I"}, 16),
        ("no_header.dat", {"columns": ["Al_mm", "counts"]}, 16),
        ("repeats.csv", {}, 48),
        ("sigma_pairs.csv", {"signal": "Mean_LE"}, 16),
    ],
)
def test_each_layout_gives_the_control(name, options, rays):
    (series,) = read_series(FILES / name, **options)
    for found in (series.measurement, read_table(FILES / name, **options)):
        assert found.phantom.rays == rays
        assert found.phantom.thicknesses[:16].sum(axis=1) == pytest.approx(CONTROL.phantom.thicknesses[:, 0], rel=1e-3)
        assert found.transmission[:16] == pytest.approx(CONTROL.transmission, rel=0.02)


@pytest.mark.parametrize("name", ["air_kerma", "tube_current_column", "temperature_column", "negative_charge"])
def test_a_dose_is_read_and_weights_the_prior_by_air_kerma(name):
    scanner, (series,) = SignalOptions().read_series(FILES / f"{name}.csv", TableOptions(), PriorOptions(kvp=80))
    assert series.measurement.transmission[1] == pytest.approx(4.1907 / 5.0198, rel=1e-3)
    assert scanner.detector.reads_air_kerma


def test_an_added_filter_on_one_scale_is_a_thickness():
    (series,) = read_series(FILES / "mm_al_beside_pmma.csv")
    assert series.measurement.phantom.thicknesses[-1] == pytest.approx([4, 1])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Al_mm,counts,exposure time (ms);0,800,1;1,800,2;2,800,4", {}),
        ("Al_mm,count rate,live time (s);0,800,1;1,400,2;2,200,4", {}),
        ("Al_mm,cps,I (mA),live time;0,800,1,3;1,800,2,5;2,800,4,9", {}),
        ("Al_mm,counts,I0,mAs;0,800,800,1;1,800,800,2;2,800,800,4", {}),
        ("Al_mm,counts,I0,mAs;0,800,800,1;1,800,1600,2;2,800,3200,4", {}),
        ("Al_mm,counts,time (s);0,800,10;1,400,70;2,200,130", {}),
        ("Al_mm,counts,time (s);0,800,1;1,1200,3;2,800,4", {"exposure": "time (s)"}),
        ("Al_mm,counts,mAs;0,800,1;1,400,2;2,200,4", {"ignore": ["mAs"]}),
        ("Al_mm,T,mAs;0,1,1;1,0.5,2;2,0.25,4", {}),
        ("Al_mm,Dose (mGy/mAs),mAs;0,8,1;1,4,2;2,2,4", {}),
        ("Al_mm,I,I0,dark;0,900,900,100;1,500,900,100;2,300,900,100", {}),
        ("Al_mm,net counts,dark;0,800,100;1,400,100;2,200,100", {}),
        ("Al_mm,counts,dose (mGy);0,800,3;1,400,2;2,200,1", {}),
        ("Al_mm,log10(I0/I);0,0;1,0.30103;2,0.60206", {}),
        ("mmAl,ln(I/I0);0,0;1,-0.693147;2,-1.386294", {}),
        ("THICKNESS (MM AL),COUNTS;0,8;1,4;2,2", {}),
        ("Al (mm),T (°C),Charge (pC);mm,-,-;0,21,8;1,21,4;2,21,2", {}),
        ("Al (mm),T (°C),Charge (pC);mm,°C,pC;0,21,8;1,21,4;2,21,2", {}),
        ("Al_mm,counts;-,-;0,8;1,4;2,2", {}),
        ("material,thickness_mm,counts;\uff21\uff4c,0,8;\uff21\uff4c,1,4;\uff21\uff4c,2,2", {}),
        ("Al (mg/cm²),Reading (nC);0,-8;270,-4;540,-2", {}),
    ],
)
def test_a_signal_that_halves_with_each_step(written, text, options):
    assert read_table(written(text), **options).transmission == pytest.approx([1, 0.5, 0.25], rel=1e-5)


def test_a_single_column_loses_no_step(written):
    assert read_phantom(written("Al_mm,;0,;0.5,;2,")).phantom.thicknesses[:, 0] == pytest.approx([0, 0.05, 0.2])
    with pytest.raises(InputError, match="row 3"):
        read_phantom(written("Al_mm;0;NaN;2"))


def test_numbered_signals_that_differ_are_no_repeats(written):
    with pytest.raises(InputError, match="several columns"):
        read_series(written("Al_mm,counts 1,counts 2;0,8000,8000;1,4000,6000;2,2000,4500"))


@pytest.mark.parametrize("ends", ["low_keV,high_keV", "threshold low,threshold high", "E_min (keV),E_max (keV)"])
def test_a_window_in_two_columns(written, ends):
    series = read_series(written(f"{ends},Al_mm,counts;20,50,0,80;20,50,1,40;50,,0,60;50,,1,50"))
    assert [each.setting.window for each in series] == [(20, 50), (50, np.inf)]


def test_a_workbooks_merged_cells_hidden_rows_and_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "wedge.xlsx"
    for row in [["kV", "Cu_mm", "T"], [70, 0, 1], [None, 0.1, 0.6], [110, 0, 1], [None, 0.1, 0.75]]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.active.row_dimensions[5].hidden = True
    book.save(path)
    found = read_table(path, where={"kV": "110"})
    assert list(found.signal) == [1, 0.75]
    assert "hidden row(s) 5" in found.notes[0]
    book.active.append([None, "=2*0.1", "=54/100"])
    book.save(path)
    with pytest.raises(InputError, match=r"row 6.*no stored value"):
        read_table(path, ignore=["kV"])


def test_long_tables_side_by_side(written):
    found = read_table(
        written("material,thickness_mm,I,material,thickness_mm,I;Al,0,80,Cu,0,40;Al,1,40,Cu,2,10;Al,2,20")
    )
    assert found.transmission == pytest.approx([1, 0.5, 0.25, 1, 0.25])
    assert found.phantom.thicknesses[-1] == pytest.approx([0, 0.2])


NAMES = (
    "Cu_mm|I_Al|I_Cu|counts|counts 1|counts 2|mAs|time|dark|I0|sd|T|ln(I0/I)|I0/I|dose|low_keV|high_keV|filter (mm Cu)"
)
CELLS = st.sampled_from(["0", "0", "1", "1", "2", "30", "800", "-1", ""])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(names=st.lists(st.sampled_from(NAMES.split("|")), min_size=1, max_size=4), data=st.data())
def test_any_mix_of_columns_is_finite_or_refused(tmp_path_factory, names, data):
    rows = [["Al_mm", *names], *([str(step), *(data.draw(CELLS) for _ in names)] for step in range(3))]
    path = tmp_path_factory.getbasetemp() / "mixed.csv"
    path.write_text("\n".join(map(",".join, rows)))
    with suppress(InputError):
        assert np.isfinite(read_phantom(path).phantom.thicknesses).all()
        for series in read_series(path):
            passed = series.measurement.transmission
            assert np.isfinite(passed).all()
            assert passed.min() >= 0

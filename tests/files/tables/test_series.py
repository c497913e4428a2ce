from math import inf

import numpy as np
import pytest

import klspec
from klspec import InputError, read_series, read_table
from klspec.cli.prior_options import PriorOptions
from klspec.cli.table_options import SignalOptions, TableOptions
from klspec.files.tables.reader import read_phantoms
from klspec.physics import Setting

WINDOWS = [(25, 40), (40, 60), (60, inf)]


@pytest.fixture
def write(tmp_path):
    def written(text):
        (path := tmp_path / "wedge.csv").write_text(text)
        return path

    return written


def stacked(column, *values):
    """Series n has an open beam of 1000 n, and transmits 1 / (n + 1)."""
    rows = (f"{value},0,{1000 * n}\n{value},5,{1000 * n / (n + 1)}\n" for n, value in enumerate(values, 1))
    return f"{column},Al_mm,counts\n" + "".join(rows)


@pytest.mark.parametrize(
    ("column", "cells", "field", "expected"),
    [
        ("window", ["25:40", "40-60", "60:"], "window", WINDOWS),
        ("Window (keV)", ["25 to 40 keV", "40keV–60keV", ">60"], "window", WINDOWS),
        ("bin", ["60+", "22.5-40", "<20"], "window", [(60, inf), (22.5, 40), (0, 20)]),
        ("threshold", ["25", "40 keV"], "window", [(25, inf), (40, inf)]),
        ("U (kV)", ["120", "80 kVp"], "kvp", [120, 80]),
        ("filter", ["none", "1 mm Cu", "Al:2mm + Cu 0.1 mm"], "filters", [(), ("Cu:1mm",), ("Al:2mm", "Cu:0.1mm")]),
        ("filter", ["", "0.5mmCu", "Sn0.25mm"], "filters", [(), ("Cu:0.5mm",), ("Sn:0.25mm",)]),
        ("Filter (mm Cu)", ["0", "0.5"], "filters", [(), ("Cu:0.5mm",)]),
        ("kvp,filter", ["80,none", "80,Cu:1mm", "120,none"], "kvp", [80, 80, 120]),
    ],
)
def test_rows_divide_by_their_setting(write, column, cells, field, expected):
    series = read_series(write(stacked(column, *cells)))
    assert [getattr(each.setting, field) for each in series] == expected
    for n, each in enumerate(series, 1):
        assert each.measurement.transmission == pytest.approx([1, 1 / (n + 1)])
        assert each.measurement.notes == ()


@pytest.mark.parametrize(
    "header",
    [
        "counts_25_40,counts_40_60,counts_60_inf",
        "25-40 keV,40-60 keV,60+ keV",
        "25-40,40-60,60+",
        "25:40,40:60,60:",
        "counts 25-40,counts 40-60,counts 60+",
        "I_25_40keV,I_40_60keV,I_60keV",
    ],
)
def test_windows_side_by_side(write, header):
    series = read_series(write(f"Al_mm,{header}\n0,100,200,400\n5,50,50,50\n"))
    assert [each.setting.window for each in series] == WINDOWS
    assert [each.measurement.transmission[1] for each in series] == [0.5, 0.25, 0.125]


def test_each_window_has_its_own_companions(write):
    header = "kvp,Al_mm,counts_25_40,counts 40+,I0 >40 keV,I0_25_40,sd_25_40,sd 40+"
    series = read_series(write(f"{header}\n80,5,50,60,200,100,1,2\n120,5,70,80,400,300,3,4\n"))
    found = [(s.setting.kvp, s.setting.window[0], *s.measurement.open_beam, *s.measurement.sigma) for s in series]
    assert found == [(80, 25, 100, 1), (80, 40, 200, 2), (120, 25, 300, 3), (120, 40, 400, 4)]


@pytest.mark.parametrize(
    "text", ["Al_mm,counts_low,counts_high\n0,10,30\n5,5,10\n", stacked("window", "low", "high"), stacked("bin", 1, 2)]
)
def test_labelled_windows_need_their_energies(write, text):
    with pytest.raises(InputError, match="--window"):
        read_series(write(text))
    series = read_series(write(text), windows=WINDOWS[:2])
    assert [each.setting.window for each in series] == WINDOWS[:2]
    assert [each.measurement.transmission[1] for each in series] == pytest.approx([1 / 2, 1 / 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (stacked("kvp", 80, "high"), "row 4, column 'kvp'"),
        (stacked("kvp", 80, "", 100), "row 4.*empty"),
        (stacked("window", "25:40", "60:40"), "row 4"),
        (stacked("filter", "none", "Cu"), "row 4"),
        (stacked("pixel", 1, 2), "pixels are not series"),
        ("filter,Al_mm,T\nCu:1mm,1,.9\n,2,.8\nCu:2mm,1,.9\n,2,.8\n", "row 3.*empty"),
        ("kvp,Al_mm,counts\n80,0,9\n80,1,5\n120,1,0.7\n", "120 kV: the open beam"),
        ("Al_mm,counts_25_40,counts_40_60,open_beam\n1,5,6,9\n", "which open beam"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(InputError, match=message):
        read_series(write(text))


def test_not_every_range_is_a_window(write):
    assert read_series(write("Al_mm,grey value 0-255\n0,200\n5,100\n"))[0].setting == Setting()
    path = write("Al_mm,I a 80kV,I b 80kV,I0 a 80kV,I0 b 80kV\n5,1,2,10,40\n")
    assert read_series(path, signal="I b 80kV")[0].measurement.transmission == pytest.approx([0.05])


def test_where_and_ignore(write):
    path = write(stacked("kvp", 80, 120))
    assert [each.setting for each in read_series(path, where={"kvp": "120"})] == [Setting(kvp=120)]
    assert [each.setting for each in read_series(path, ignore=["kvp"])] == [Setting()]
    assert [setting.kvp for setting in read_phantoms(path)[1]] == [80, 80, 120, 120]
    with pytest.raises(InputError, match="read_series"):
        read_table(path)
    (only,) = read_series(write(stacked("filter", "bowtie")))
    assert only.measurement.notes == ("Columns not used: 'filter'.",)


def described(path, **prior):
    return SignalOptions().read_series(path, TableOptions(), PriorOptions(**prior))


def test_options_win_over_one_series_and_say_so(write):
    path = write(stacked("kvp,filter", "80,Al:2mm"))
    scanner, (only,) = described(path, kvp=82, filters=["Al:2mm"])
    assert np.array_equal(
        scanner.prior(only.setting).shares, PriorOptions(kvp=82, filters=["Al:2mm"]).spectra()[0].shares
    )
    assert "The table says 80 kV" in only.measurement.notes[0]
    assert described(path)[1][0].setting == Setting(kvp=80, filters=("Al:2mm",))


def test_options_and_several_series(write):
    path = write(stacked("kvp,filter", "80,Al:2mm", "120,Al:2mm"))
    scanner, series = described(path, filters=["Al:0.2cm", "Be:1mm"], window=["30:"])
    assert scanner.filters == ("Be:1mm",)
    assert series[1].setting == Setting(kvp=120, filters=("Al:2mm",), window=(30, inf))
    with pytest.raises(InputError, match="--kvp 100"):
        described(path, kvp=100)
    path = write(stacked("window", "25:40", "40:"))
    with pytest.raises(InputError, match="not those of --window"):
        described(path, kvp=100, window=["20:40", "40:"])
    with pytest.raises(InputError, match="--kvp or --prior"):
        described(path)


def test_one_filter_in_two_spellings_is_one_series_and_is_chosen_whole(tmp_path):
    rows = ["Cu:1mm,1,0.8", "0.1 cm Cu,2,0.7", "Cu:1000um,3,0.6"]
    (path := tmp_path / "table.csv").write_text("\n".join(["filter,Al_mm,transmission", *rows]))
    assert klspec.read_table(path).phantom.rays == 3
    path.write_text(f"{path.read_text()}\nCu:2mm,1,0.9")
    assert klspec.read_table(path, where={"filter": "Cu:1mm"}).phantom.rays == 3

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import klspec
from klspec.base import limits

CLEAN = "Al_mm,PMMA_mm,counts,open_beam\n0,0,100000,100000\n2.5,0,61250,100000\n5,25.4,20500,100000\n"
THICKNESSES, TRANSMISSION = [[0, 0], [0.25, 0], [0.5, 2.54]], [1, 0.6125, 0.205]

SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "upper case": CLEAN.upper(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": "Al (µm),PMMA [inch],I\n0,0,100000\n2500,0,61250\n5000,1,20500\n".encode("cp1252"),
    "titles": "Wedge of 3 May\n# 120 kV\n\n" + CLEAN.replace("\n5,", "\n,,,\n\n5,"),
    "names": "Aluminium [cm],acrylic (mil),I,I0\n0,0,8,8\n0.25,0,4.9,8\n0.5,1000,1.64,8\n",
    "notes": 'al_mm,pmma_mm,T,notes\n0,0,1,open\n2.5,0,0.6125,"again, later"\n5,25.4,0.205,\n',
    "percent": "Al (mm),PMMA (mm),Transmission (%)\n0,0,100\n2.5,0,61.25\n5,25.4,20.5\n",
    "percent signs": "Al (mm),PMMA (mm),transmission\n0,0,100%\n2.5,0,61.25%\n5,25.4,20.5%\n",
    "thousands": 'Al_mm,PMMA_mm,counts\n0,0,"100,000"\n2.5,0,"61,250"\n5,25.4,"20,500"\n',
    "German thousands": "Al_mm;PMMA_mm;counts\n0;0;100.000\n2,5;0;61.250\n5;25,4;20.500\n",
    "a row of units": "Al,PMMA,counts\nmm,mm,\n0,0,100000\n2.5,0,61250\n5,25.4,20500\n",
}
BAD = {
    "Al,counts\n0,9\n1,5\n": "column 'Al' has no unit",
    "Al_mm,counts\n0,9\n1,-5\n": "row 3, column 'counts': -5 is negative",
    "Al_mm,counts\n0,9\n1,nan\n": "row 3, column 'counts'",
    "Al_mm,counts\n0,9\n1,\n": "row 3, column 'counts': the cell is empty",
    "Al_mm,counts\n0,9\nl,5\n2,3\n": "row 3, column 'Al_mm'",
    "Al_mm,counts\n0,9\n1,5,5\n": "row 3 has 3 cells",
    "Al_mm;counts\n0;9,000\n1;5,000\n": "row 2, column 'counts'.*ambiguous",
    "Al_mm,counts\n1,0.9\n2,0.5\n": "open beam of 'counts' is missing",
    "aluminim_mm,counts\n0,9\n1,5\n": "Did you mean",
    "Al_mm,counts_low,counts_high\n0,9,9\n1,5,6\n": "choose one with --signal",
    "Al_mm,window,counts\n0,low,9\n0,high,9\n": "--where",
    "thickness_mm,counts\n0,9\n1,5\n": "of which material",
    "": "empty",
    "0,9\n1,5\n": "no header",
}


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return klspec.read_table(path, **options)

    return from_content


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


ROWS = [["Run 7"], [], ["Al (mm)", "PMMA (mm)", "I"], [0, 0, 1e5], [2.5, 0, 61250], [5, 25.4, 20500]]


@pytest.mark.parametrize("name", [*SAME, "xlsx"])
def test_tables_as_people_save_them(read, name):
    table = read(SAME.get(name) or workbook([["Notes"]], ROWS))
    assert [each.name for each in table.phantom.materials] == ["Al", "PMMA"]
    assert table.phantom.thicknesses == pytest.approx(np.array(THICKNESSES))
    assert table.transmission == pytest.approx(TRANSMISSION)


@pytest.mark.parametrize("content", BAD)
def test_a_bad_table_names_the_cause_and_the_cell(read, content):
    with pytest.raises(klspec.InputError, match=BAD[content]):
        read(content)


def test_a_long_table_with_repeats(read):
    table = read("material,thickness_cm,counts\nnone,0,90\nopen,0,110\nAl,1,50\naluminium,1,52\nCu,0.1,20\n")
    assert table.phantom.thicknesses.tolist() == [[0, 0], [0, 0], [1, 0], [1, 0], [0, 0.1]]
    assert table.transmission == pytest.approx([0.9, 1.1, 0.5, 0.52, 0.2])


def test_windows_side_by_side_keep_their_own_open_beam_and_sigma(read):
    table = read("Al_mm,I_low,I0_low,sd_low,I_high,I0_high,sd_high\n1,5,10,1,30,40,2\n", signal="I_high")
    assert (table.signal, table.open_beam, table.sigma) == (30, 40, 2)


def test_options_define_what_a_header_cannot(read):
    table = read("brass,T\n1,0.5\n", materials={"brass": "Cu:0.63,Zn:0.37@8.4"}, unit="mm")
    assert (table.phantom.materials[0].density, table.phantom.thicknesses[0, 0]) == (8.4, 0.1)
    assert read("Al_mm;counts\n0;9,000\n1;4,500\n", decimal="comma").signal.tolist() == [9, 4.5]


def test_no_row_is_dropped_in_silence(read):
    assert "row 3" in read(CLEAN.replace("\n2.5", "\n# 2.5")).notes[0]


def test_a_workbook_with_two_tables_asks_which(read):
    with pytest.raises(klspec.InputError, match="--sheet"):
        read(workbook(ROWS, ROWS))
    assert read(workbook(ROWS, ROWS[:-1]), sheet="Sheet1").phantom.rays == 2


def test_limits(read, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(klspec.InputError, match="limit of 32 MiB"):
        klspec.read_table(tmp_path / "huge")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(limits.MAX_FILE_BYTES + 1))
    with pytest.raises(klspec.InputError, match="unpacked"):
        read(packed.getvalue())
    with pytest.raises(klspec.InputError, match="rows exceed the limit"):
        read("Al_mm,T\n" + "1,1\n" * (limits.MAX_RAYS + 1))


CELLS = st.sampled_from(
    [
        "",
        "0",
        "1",
        "2,5",
        "1.000",
        "-1",
        "1e999",
        "nan",
        "5%",
        "3mm",
        '"',
        "#",
        "Al",
        "Al_mm",
        "material",
        "T",
        "I0",
        "thickness_cm",
        "counts",
        "sigma",
        "density",
        "keV",
        "TiN@5",
        "=1+1",
        "\u0661",
        "\0",
    ]
)
GRIDS = st.builds(
    lambda separator, rows: "\n".join(separator.join(row) for row in rows).encode(),
    st.sampled_from(",;\t "),
    st.lists(st.lists(CELLS, max_size=5), max_size=7),
)


def damaged(original):
    edits = st.tuples(st.integers(0, len(original)), st.integers(0, 6), CELLS.map(str.encode) | st.binary(max_size=3))
    return edits.map(lambda edit: original[: edit[0]] + edit[2] + original[edit[0] + edit[1] :])


TABLES = [content.encode() if isinstance(content, str) else content for content in SAME.values()]
SPECTRA = [
    b"3\n20,1\n21,2\n22,1\n12\n",
    b"20e3 1\n21e3 2\n22e3 -1\n",
    b"keV,N\n20,1\n21,2\n23,1\n",
    b"1,2,4,5\n1,2,2,0\n",
]


@given(st.binary(max_size=60) | GRIDS | st.sampled_from([*TABLES, workbook(ROWS)]).flatmap(damaged))
def test_the_table_reader_raises_nothing_but_our_error(read, content):
    try:
        table = read(content)
    except klspec.InputError as error:
        assert "table: " in str(error)
    else:
        assert np.isfinite(table.transmission if table.open_beam_known else table.signal).all()


@given(st.binary(max_size=60) | GRIDS | st.sampled_from(SPECTRA).flatmap(damaged))
def test_the_spectrum_reader_raises_nothing_but_our_error(tmp_path, content):
    (tmp_path / "prior").write_bytes(content)
    try:
        spectrum = klspec.read_spectrum(tmp_path / "prior")
    except klspec.InputError as error:
        assert "prior: " in str(error)
    else:
        assert spectrum.shares.sum() == pytest.approx(1)


def test_python_users_are_told_the_argument_for_an_option(read):
    with pytest.raises(klspec.InputError, match="--unit") as refusal:
        read("Al thickness,counts\n0,800\n1,400\n")
    assert "In Python, --unit is the argument unit=UNIT." in refusal.value.__notes__

import datetime

import openpyxl
import pytest

import klspec


def saved(folder, rows, number_format):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["B"][1:]:
        cell.number_format = number_format
    book.save(folder / "wedge.xlsx")
    return folder / "wedge.xlsx"


@pytest.mark.parametrize(
    ("number_format", "scale"), [('0.0" %"', 100), ("0.0_%", 100), ("0\\%", 100), ("0[$%-409]", 100), ('"T "0.0%', 1)]
)
def test_only_a_true_per_cent_format_scales_a_cell(tmp_path, number_format, scale):
    true = {1: 0.8, 2: 0.66, 4: 0.47, 8: 0.25}
    rows = [("Al_mm", "transmission (%)"), *((mm, scale * passed) for mm, passed in true.items())]
    assert klspec.read_table(saved(tmp_path, rows, number_format)).signal == pytest.approx(list(true.values()))


def windowed(windows):
    steps = ((0, 9000), (1, 8000), (2, 7000))
    return [("Al_mm", "window", "counts"), *((mm, window, counts) for window in windows for mm, counts in steps)]


def test_windows_stored_as_durations_are_read_with_a_note(tmp_path):
    windows = [(15, 25), (25, 40), (40, 55)]
    rows = windowed(datetime.timedelta(hours=low, minutes=high) for low, high in windows)
    series = klspec.read_series(saved(tmp_path, rows, "[h]:mm:ss"))
    assert [each.setting.window for each in series] == windows
    assert "durations" in " ".join(series[0].measurement.notes)


def test_a_duration_that_is_no_window_is_explained(tmp_path):
    rows = windowed([datetime.timedelta(hours=25, minutes=40), datetime.timedelta(hours=40, minutes=60)])
    with pytest.raises(klspec.InputError, match=r"row 5.*as a time or a date"):
        klspec.read_series(saved(tmp_path, rows, "[h]:mm:ss"))

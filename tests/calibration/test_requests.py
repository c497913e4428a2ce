import math
from types import SimpleNamespace

import pytest

from klspec import InputError
from klspec.calibration.requests import Request, choose
from klspec.files.tables.requests import rows_by_request
from klspec.physics import Detector, Scanner, Setting, Spectrum

LOW, HIGH = (25.0, 60.0), (60.0, math.inf)
WINDOWS = [Setting(window=LOW, name="window low"), Setting(window=HIGH, name="window high")]
DUAL = [Setting(kvp=80), Setting(kvp=140, filters=("Sn:0.4mm",))]


def result(settings, **scanner):
    """Its series are their indices."""
    series = range(len(settings))
    return SimpleNamespace(scanner=Scanner(**scanner), settings=settings, series=series, at=lambda setting: None)


@pytest.mark.parametrize(
    ("settings", "asked", "index"),
    [
        (WINDOWS, Request(name="high"), 1),
        (WINDOWS, Request(kvp=100, window=HIGH), 1),
        (DUAL, Request(kvp=140), 1),
        (DUAL, Request(filters=("tin:0.01cm", "Sn:300um")), 1),
        (DUAL, Request(filters=()), 0),
    ],
)
def test_a_part_of_a_setting_finds_its_series(settings, asked, index):
    assert choose(result(settings, kvp=100), asked).estimate == index


def test_a_setting_that_was_not_measured_must_be_complete():
    with pytest.raises(InputError, match="by --filter"):
        choose(result(DUAL), Request(kvp=100))
    choice = choose(result(DUAL), Request(kvp=140, filters=()))
    assert (choice.setting, choice.measured) == (Setting(kvp=140), False)
    assert choose(result(WINDOWS, kvp=100), Request(kvp=90, name="low")).setting == Setting(kvp=90, window=LOW)


def test_the_beam_needs_no_window():
    assert choose(result(WINDOWS, kvp=100), Request(), any_window=True).measured
    with pytest.raises(InputError, match="by --kvp"):
        choose(result(DUAL), Request(), any_window=True)


def test_what_the_scanner_cannot_vary_is_refused():
    with pytest.raises(InputError, match="prior is a file"):
        choose(result(WINDOWS, source=Spectrum([40, 70], [1, 1])), Request(kvp=80, window=LOW))
    with pytest.raises(InputError, match="no energy window"):
        choose(result(DUAL, detector=Detector("CsI:0.6mm")), Request(80, (), LOW))


def test_only_a_column_of_filters_asks_for_none():
    assert rows_by_request(["filter"], [Setting()], ignore=()) == {Request(filters=()): [0]}
    assert rows_by_request(["filter"], [Setting()], ignore=["Filter"]) == {Request(): [0]}


def test_a_series_with_its_own_prior_is_found_by_its_window():
    settings = [Setting(source=Spectrum([40, 70], [1, 1]), name=str(Setting(window=each))) for each in (LOW, HIGH)]
    assert choose(result(settings), Request(window=HIGH)).estimate == 1

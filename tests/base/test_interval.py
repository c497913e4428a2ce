import pytest

from klspec.base.interval import Interval
from klspec.calibration.shared import Shared


@pytest.mark.parametrize(
    ("interval", "words"),
    [
        (Interval(140.43, 140.21, 140.68), "140.4 (140.2 to 140.7)"),
        (Interval(140.4, 131.2, 150.7), "140 (131 to 151)"),
        (Interval(140, 140, 140), "140 (140 to 140)"),
    ],
)
def test_a_shared_quantity_has_the_digits_that_its_interval_needs(interval, words):
    assert str(Shared("voltage", interval, "kV", 140, 1.0)) == f"voltage: {words} kV, described as 140"

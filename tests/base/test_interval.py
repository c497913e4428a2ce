import pytest

from klspec.base.interval import Interval
from klspec.calibration.shared import Shared


@pytest.mark.parametrize(
    ("interval", "words"),
    [
        (Interval(140.43, 140.21, 140.68), "140.4 (140.2 to 140.7)"),
        (Interval(140.4, 131.2, 150.7), "140 (131 to 151)"),
        (Interval(140, 140, 140), "140 (140 to 140)"),
        (Interval(51.012, 50.991, 51.034), "51.01 (50.99 to 51.03)"),
        (Interval(2.04, 0.887, 8.68), "2.04 (0.89 to 8.68)"),
    ],
)
def test_a_shared_quantity_has_the_digits_that_its_interval_needs(interval, words):
    assert str(Shared("voltage", interval, "kV", 140, 1.0)) == f"voltage: {words} kV, described as 140"

"""One of a table's series: what was measured at one setting of the scanner."""

from dataclasses import dataclass

from klspec.calibration.measurement import Measurement
from klspec.physics.scanner import Setting


@dataclass(frozen=True)
class Series:
    """A measurement, with the setting of the scanner at which it was made."""

    setting: Setting
    measurement: Measurement

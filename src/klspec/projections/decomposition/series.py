"""A result of several windows or voltages, as the calibration of a detector whose pixels are all alike."""

from __future__ import annotations

import numpy as np

from klspec.calibration.calibration import Calibration
from klspec.calibration.result import Estimate
from klspec.errors import InputError
from klspec.files.results.detector_spectra import Block
from klspec.files.scans.reader import Scan
from klspec.physics.scanner import Setting, windows_overlap


class SeriesSpectra:
    """Gives a decomposition what `DetectorSpectra` does. The result's series are the scan's windows.

    A result knows each beam's loss to dead time as a share, which its models hold, and so it has no `dead_time`.
    """

    dead_time = 0.0

    def __init__(self, result: Estimate | Calibration, name: str, scan: Scan, series_axis: int | None) -> None:
        self.name, self.shape = name, scan.shape[1:]
        self.without_open_beam = f"{name} holds transmissions, and no open beam"
        self.models = [each.model for each in result.series]
        self.labels = [str(each) for each in result.settings] if isinstance(result, Calibration) else ["its series"]
        self.window_axis = _series_axis(scan, self.labels, series_axis)
        self.settings = {"windows_overlap": isinstance(result, Calibration) and _overlap(result)}
        self._background = np.array([each.background for each in result.series])
        self._spectra = np.zeros((len(self.models), max(each.energies.size for each in self.models)))
        for row, model in zip(self._spectra, self.models, strict=True):
            row[: model.spectrum.size] = model.spectrum

    def block(self, slices: tuple[slice, ...]) -> Block:
        shape = tuple(part.stop - part.start for part in slices)
        along = [length if axis == self.window_axis else 1 for axis, length in enumerate(shape)]
        return Block(
            spectra=np.broadcast_to(self._spectra.reshape(*along, -1), (*shape, self._spectra.shape[1])),
            background=np.broadcast_to(self._background.reshape(along), shape),
            flags=np.zeros(shape, np.uint8),
            open_beam=None,
        )


def _series_axis(scan: Scan, labels: list[str], given: int | None) -> int | None:
    """Among the axes after the views, so one less than in the scan."""
    fitting = [axis for axis, length in enumerate(scan.shape) if axis and length == len(labels)]
    if len(labels) == 1 and not given:
        return None
    if given in fitting or (given is None and len(fitting) == 1):
        return (given or fitting[0]) - 1
    if given is None and fitting:
        raise InputError(
            f"{scan.name} has shape {scan.shape}, so its axis of the {len(labels)} series could be "
            f"{' or '.join(map(str, fitting))}; say which with --window-axis (window_axis in Python)"
        )
    which = "an axis after the views" if given is None else f"its axis {given}"
    raise InputError(
        f"{scan.name} has shape {scan.shape}, but {which} must hold the result's {len(labels)} series, in this "
        f"order: {'; '.join(labels)}"
    )


def _overlap(result: Calibration) -> bool:
    """Only the windows of one beam can count the same pulses."""
    beams: dict[object, list[Setting]] = {}
    for each in result.settings:
        beams.setdefault(result.scanner.beam(each), []).append(each)
    return any(windows_overlap(each) for each in beams.values())

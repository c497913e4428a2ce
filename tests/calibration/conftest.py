from types import SimpleNamespace

import pytest

import klspec
from klspec.calibration.data import SeriesData

_POSTERIORS = {}


@pytest.fixture
def without_pictures(monkeypatch):
    """For tests of numbers, which would spend most of their time on drawing."""
    blank = SimpleNamespace(png=bytes)
    monkeypatch.setattr(klspec.Estimate, "plot", lambda self: blank)
    monkeypatch.setattr(klspec.Calibration, "plot", lambda self: blank)
    monkeypatch.setattr("klspec.report.page.report_html", lambda result: "")
    monkeypatch.setattr("klspec.projections.decomposition.work.thickness_picture", lambda *_: blank)


@pytest.fixture
def one_posterior(monkeypatch, request):
    """For a test whose cases differ only in the convex problem, on which the posterior does not depend."""

    def fit(data, prior, seed, real=SeriesData.fit):
        if request.function not in _POSTERIORS:
            _POSTERIORS[request.function] = real(data, prior, seed)
        return _POSTERIORS[request.function]

    monkeypatch.setattr(SeriesData, "fit", fit)

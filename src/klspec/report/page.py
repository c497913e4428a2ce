"""report.html: one self-contained page."""

from __future__ import annotations

import base64
import math
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from klspec.base.interval import Interval
from klspec.base.version import VERSION
from klspec.calibration.calibration import Calibration
from klspec.calibration.result import RESPONSE_INCLUDED, Estimate
from klspec.physics.materials import Material
from klspec.report.plots import Picture, fit_figure, spectrum_figure, trade_off_figure
from klspec.report.residuals import residual_figure
from klspec.report.series import residuals_figure, spectra_figure
from klspec.report.summary import bench_findings

_MOST_ROWS = 200


def report_html(result: Estimate | Calibration) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["rounded"] = _rounded
    if isinstance(result, Calibration):
        name, content = "series.html.jinja", _of_calibration(result)
    else:
        name, content = "page.html.jinja", _of_estimate(result)
    return environment.get_template(name).render(
        result=result,
        origin=result.series[0].origin,
        materials=_materials(result),
        notes=list(dict.fromkeys(note for each in result.series for note in each.origin.notes)),
        response_included=RESPONSE_INCLUDED,
        version=VERSION,
        **content,
    )


def _materials(result: Estimate | Calibration) -> list[Material]:
    """The phantom's, then those of the filters and the sensor."""
    found = [material for each in result.series for material in each.materials]
    if isinstance(result, Calibration):
        found += result.scanner.materials(result.settings)
    elif result.origin.scanner is not None:
        found += result.origin.scanner.materials([result.origin.setting])
    return list(dict.fromkeys(found))


def _template(name: str) -> str:
    return resources.files("klspec.report").joinpath(name).read_text(encoding="utf-8")


def _of_estimate(result: Estimate) -> dict[str, Any]:
    fit = result.fit
    return {
        "subject": "X-ray spectrum",
        "rows": _rows(result),
        "spectrum": _embedded(spectrum_figure(result.to_frame())),
        "fit": _embedded(fit_figure(fit.measured, fit.fitted, fit.sigma, fit.left_out)),
        "residuals": _embedded(residual_figure(result)),
        "trade_off": _trade_off(result),
    }


def _of_calibration(result: Calibration) -> dict[str, Any]:
    sections = [
        {"setting": str(setting), "estimate": each, "rows": _rows(each), "residuals": _embedded(residual_figure(each))}
        for setting, each in zip(result.settings, result.series, strict=True)
    ]
    return {
        "subject": "X-ray spectra",
        "sections": sections,
        "bench": bench_findings(result),
        "spectra": _embedded(spectra_figure(result)),
        "residuals": _embedded(residuals_figure(result)),
    }


def _rows(result: Estimate) -> list[dict[str, Any]]:
    """The worst rays, in the table's order."""
    fit, origin = result.fit, result.origin
    deviations = (fit.measured - fit.fitted) / fit.sigma
    return [
        {
            "ray": ray + 1,
            "row": origin.rows[ray] if origin.rows else "",
            "layers": origin.phantom.describe(ray) if origin.phantom else "",
            "measured": fit.measured[ray],
            "fitted": fit.fitted[ray],
            "left_out": ray in fit.left_out,
            "deviation": deviations[ray],
        }
        for ray in np.sort(np.argsort(-np.abs(deviations))[:_MOST_ROWS]).tolist()
    ]


def _rounded(interval: Interval) -> str:
    """To the second digit of its width."""
    width = interval.upper - interval.lower
    return format(interval, f".{min(max(1 - math.floor(math.log10(width)), 0), 6)}f" if width > 0 else ".4g")


def _embedded(picture: Picture) -> str:
    return "data:image/png;base64," + base64.b64encode(picture.png(150)).decode()


def _trade_off(result: Estimate) -> str:
    # About an adapted prior, which fits already, the curve is flat.
    path = None if result.method.name == "automatic" else result.trade_off()
    return "" if path is None else _embedded(trade_off_figure(path, result.lam))

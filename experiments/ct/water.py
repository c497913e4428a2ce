"""A simulated water cylinder, corrected by the spectrum that a scan of rods gave."""

from __future__ import annotations

import importlib

import numpy as np
import pandas as pd

from klspec.base.arrays import Array
from klspec.experiments.ct.simulation import simulate_scan
from klspec.experiments.ct.spectra import rod_estimate
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.scenarios import held_out
from klspec.physics import Spectrum
from klspec.projections.correction.run import correct
from klspec.projections.rods import Geometry, Rod
from klspec.report.plots import Picture, canvas

_SCENARIO = "110 kV, CsI, anode 8° and 1 mm Al off"
_CYLINDER, _PARALLEL = Rod("water", 12.0), Geometry(0.1)
_PIXELS, _VIEWS, _OPEN_BEAM, _REFERENCE_KEV = 140, 180, 1e6, 60.0
# As shares of the radius: the rays that are compared, and the centre and the ring of the cupping.
_COMPARED, _CENTRE, _RING = 0.9, 0.2, (0.8, 0.9)


def section(study: Study) -> tuple[str, str]:
    """Return the section and its finding."""
    scenario = next(each for each in held_out() if each.name == _SCENARIO)
    result = rod_estimate(scenario, [study.seed, len(held_out())], study.quick)
    beam, angles = Spectrum(scenario.energies, scenario.spectrum), np.linspace(0, np.pi, _VIEWS, endpoint=False)
    # scikit-image's axis is at the middle of a pixel.
    settings = {"views": angles, "pixels": _PIXELS, "axis_offset": 0.5, "open_beam": _OPEN_BEAM, "seed": study.seed}
    projector = "rays" if study.quick else "radon"
    scan = simulate_scan([_CYLINDER], [0, 0], _PARALLEL, beam, projector=projector, **settings)  # type: ignore[arg-type]
    corrected = correct(result, scan.counts, "water", reference=_REFERENCE_KEV, open_beam=_OPEN_BEAM).values
    assert corrected is not None
    attenuation = float(_CYLINDER.material.attenuation([_REFERENCE_KEV])[0])
    truth = attenuation * scan.lengths[..., 0].mean(axis=0)
    places = np.abs(np.arange(_PIXELS) - _PIXELS // 2) * _PARALLEL.pixel_cm / (_CYLINDER.diameter_cm / 2)
    radii, compared = np.hypot(places, places[:, None]), places < _COMPARED

    images, rows = {}, []
    for name, sinogram in {"before": scan.log_attenuation, "after": corrected}.items():
        images[name] = image = _reconstructed(sinogram, angles)
        centre, ring = image[radii < _CENTRE].mean(), image[(radii > _RING[0]) & (radii < _RING[1])].mean()
        error = np.abs(sinogram.mean(axis=0)[compared] / truth[compared] - 1).max()
        rows.append({"correction": name, "line integrals (%)": 100 * error, "cupping (%)": 100 * (1 - centre / ring)})
    study.figure("ct-water", _picture(images, attenuation))
    before, after = rows
    text = f"""## A water cylinder (simulated)

One such scan of rods ({_SCENARIO}) gave a spectrum. With it, `correct` turned the scan of a
{_CYLINDER.diameter_cm:g} cm water cylinder into log attenuations at {_REFERENCE_KEV:g} keV.
That scan has a parallel beam, blur, and
{_OPEN_BEAM:g} photons a ray. scikit-image projected it, and reconstructed it by filtered back projection.

![The cylinder before and after correction](ct-water.png)

{markdown(pd.DataFrame(rows), ".2f")}

The line integrals' error is the largest of any pixel within {_COMPARED:g} of the radius, averaged over the views.
The aim is 1%. Cupping is how far the centre (to {_CENTRE:g} of the radius) lies below a ring
({_RING[0]:g} to {_RING[1]:g}); the aim is 0.5%."""
    finding = (
        f"Corrected by such a spectrum, a water cylinder's line integrals are within {after['line integrals (%)']:.2f}%"
        f", and its cupping falls from {before['cupping (%)']:.1f}% to {after['cupping (%)']:.2f}%."
    )
    return text, finding


def _reconstructed(sinogram: Array, angles: Array) -> Array:
    """In 1/cm."""
    iradon = importlib.import_module("skimage.transform").iradon
    return np.asarray(iradon(sinogram.T.astype(float), np.degrees(angles))) / _PARALLEL.pixel_cm


def _picture(images: dict[str, Array], attenuation: float) -> Picture:
    limits, places = (0.95 * attenuation, 1.25 * attenuation), (np.arange(_PIXELS) - _PIXELS // 2) * _PARALLEL.pixel_cm
    with canvas(12, 3.8, "A simulated water cylinder") as figure:
        *panels, profile = figure.subplots(1, 3)
        for axes, (name, image) in zip(panels, images.items(), strict=True):
            shown = axes.imshow(image, "gray", clim=limits)
            axes.set(title=f"{name.capitalize()} correction", xticks=[], yticks=[])
            profile.plot(places, image[_PIXELS // 2], label=name)
        figure.colorbar(shown, ax=panels, label="Attenuation (1/cm)")
        profile.axhline(attenuation, color="black", linestyle=":", label=f"water at {_REFERENCE_KEV:g} keV")
        profile.set(title="Through the centre", xlabel="cm", ylabel="Attenuation (1/cm)", ylim=limits)
        profile.legend()
    return figure

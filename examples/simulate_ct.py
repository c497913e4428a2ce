"""Writes the simulated CT scans that the manual's examples use: `python examples/simulate_ct.py FOLDER`.

The scanner has 100 kV, 3 mm of aluminium and 0.1 mm of copper, a CsI detector, and a parallel beam.
"""

import sys
from pathlib import Path

import numpy as np

from klspec import Geometry, Rod
from klspec.experiments.ct.simulation import simulate_scan
from klspec.physics import Detector, tube_spectrum

BEAM = Detector("CsI:0.6mm").detect(tube_spectrum(100, ["Al:3mm", "Cu:0.1mm"]))
GEOMETRY = Geometry(pixel_cm=0.05)
PIXELS, OPEN_BEAM = 241, 100_000


def write_rods(folder: Path) -> None:
    """Two rods over a full turn, and each ray's path length through them."""
    rods, centres = [Rod("Al", 2.0), Rod("PMMA", 4.0)], [(2.5, 1), (-1.5, 0)]
    scan = simulate_scan(rods, centres, GEOMETRY, BEAM, views=60, pixels=PIXELS, open_beam=OPEN_BEAM)
    np.save(folder / "rods.npy", scan.counts)
    np.save(folder / "al_cm.npy", scan.lengths[..., 0])
    np.save(folder / "pmma_cm.npy", scan.lengths[..., 1])


def write_water(folder: Path) -> None:
    """A cylinder of water, 10 cm across, over a full turn."""
    water = [Rod("water", 10.0)]
    scan = simulate_scan(water, [(0.4, 0)], GEOMETRY, BEAM, views=360, pixels=PIXELS, open_beam=OPEN_BEAM, sub_rays=2)
    np.save(folder / "water.npy", scan.counts)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    write_rods(folder)
    write_water(folder)
    print(f"Simulated scans are in {folder}. The true mean energy is {BEAM.mean_energy:.1f} keV.")

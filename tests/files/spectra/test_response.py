import json
import os
from dataclasses import replace
from itertools import zip_longest
from math import inf
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from klspec import InputError
from klspec.cli.prior_options import PriorOptions
from klspec.files.spectra.response import read_response
from klspec.physics import Detector, Spectrum, material, tube_spectrum
from klspec.physics.deviations import log_response
from klspec.physics.scanner import Setting

CENTRES = np.arange(100) + 0.5
# A simulated sensor that records a photon evenly between zero and the top of its bin.
EVEN = np.tril(np.ones((100, 100))) / (CENTRES[:, None] + 0.5)


def save(path, matrix):
    if path.suffix == ".mat":
        savemat(path, {"response": matrix, "incident": CENTRES, "recorded": CENTRES})
    elif path.suffix == ".npy":
        np.save(path, matrix)
    else:
        rows = [["", *CENTRES], *np.column_stack([CENTRES, matrix])]
        path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    return path


@pytest.mark.parametrize("suffix", ["mat", "npy", "csv"])
@pytest.mark.parametrize("matrix", [EVEN, EVEN.T], ids=["rows", "columns"])
def test_a_matrix_counts_and_integrates(tmp_path, suffix, matrix):
    detector = Detector(table=read_response(save(tmp_path / f"response.{suffix}", matrix)))
    assert detector.response(np.array([49.5, 79.5])) == pytest.approx([25, 40])
    counting = replace(detector, window=(20.3, 60.85))
    assert counting.response(np.array([9.5, 49.5, 79.5])) == pytest.approx([0, 29.7 / 50, 40.55 / 80])
    for each in (detector, counting, replace(detector, window=(20, inf)), Detector("CsI:1mm")):
        assert Detector.from_record(json.loads(json.dumps(each.record(), allow_nan=False))) == each


@pytest.mark.parametrize(
    "text",
    [
        "10,0.9\n110,0.4\n",
        "keV,QE (%)\n10,90\n110,40\n",
        "E (MeV);QE\n0,11;40 %\n0,01;90 %\n",
        "QE,energy (keV),note\n0.9,10,seen\n0.4,110,seen\n",
    ],
)
def test_an_efficiency(tmp_path, text):
    (path := tmp_path / "efficiency.csv").write_text(text)
    detector = Detector(table=read_response(path))
    assert detector.response(np.array([60.0])) == pytest.approx([0.65 * 60])
    counting = replace(detector, window=(30, inf), charge_sharing=0)
    assert counting.response(np.array([10.0, 60.0])) == pytest.approx([0, 0.65], abs=1e-6)


def test_refusals(tmp_path):
    detector = Detector(table=read_response(save(tmp_path / "short.npy", EVEN)))
    with pytest.raises(InputError, match=r"covers 0\.5 to 99\.5 keV"):
        detector.detect(Spectrum(np.arange(20.0, 121), np.ones(101)))
    with pytest.raises(InputError, match="which axis"):
        read_response(save(tmp_path / "both.npy", EVEN + 0.9 * EVEN.T))
    for damaged in ("10,n/a", "NaN,1", ",1", "#DIV/0!,1", "about 10,1"):
        (tmp_path / "first.csv").write_text(f"keV,QE\n{damaged}\n20,1\n100,0.5\n")
        with pytest.raises(InputError, match="row 2"):
            read_response(tmp_path / "first.csv")
    for name in ("damaged.mat", "damaged.npy", "damaged.csv"):
        (tmp_path / name).write_text("no response")
        with pytest.raises(InputError, match=name):
            read_response(tmp_path / name)


@pytest.mark.skipif("KLSPEC_SAMPLES" not in os.environ, reason="needs the sample files")
def test_xcist_response():
    path = Path(os.environ["KLSPEC_SAMPLES"]) / "detector" / "czt_response.mat"
    detector = replace(PriorOptions(detector=str(path)).scanner().detector, window=(25, 40))
    per_absorbed = loadmat(path)["res_mat"][:100, 25:40].sum(axis=1)
    assert detector.response(CENTRES) == pytest.approx(per_absorbed * stopped("CZT", 0.16))


def stopped(name, cm):
    return 1 - np.exp(-cm * material(name).attenuation(CENTRES))


@pytest.mark.parametrize(
    ("key", "sensor", "layer", "said"),
    [
        ("res_mat", None, ("CZT", 0.16), "absorption of CZT:1.6mm, the default"),
        ("res_mat", "Si:1mm", ("Si", 0.1), "per absorbed photon, times the absorption of Si:1mm"),
        ("res_mat", "none", None, "per arriving photon"),
        ("response", "CdTe:1mm", ("CdTe", 0.1), "per absorbed photon"),
        ("response", None, None, "rows sum to 1, so name the sensor"),
    ],
)
def test_a_matrix_is_combined_with_a_sensor_and_the_reading_is_named(tmp_path, capsys, key, sensor, layer, said):
    savemat(tmp_path / "czt.mat", {key: EVEN, "Evec0": CENTRES, "Dvec0": CENTRES})
    detector = PriorOptions(detector=str(tmp_path / "czt.mat"), sensor=sensor).scanner().detector
    share = stopped(*layer) if layer else np.ones(100)
    assert detector.response(CENTRES) == pytest.approx(share * (CENTRES + 0.5) / 2)
    assert replace(detector, window=(0, inf)).response(CENTRES) == pytest.approx(share)
    assert said in " ".join(capsys.readouterr().err.split())
    assert said in detector.detect(tube_spectrum(80)).source
    assert Detector.from_record(json.loads(json.dumps(detector.record()))) == detector


def test_the_thickness_of_a_matrixs_sensor_is_fitted(tmp_path):
    scanner = PriorOptions(detector=str(save(tmp_path / "even.npy", EVEN)), sensor="CdTe:1mm").scanner()
    logs = log_response(scanner, Setting(window=(0, inf)), CENTRES, {"sensor": np.log([[1.0], [2.0]])})
    assert np.exp(logs) == pytest.approx(np.array([stopped("CdTe", 0.1), stopped("CdTe", 0.2)]), abs=1e-5)


def test_a_matrix_stored_without_a_sensor_stays_per_arriving_photon():
    table = {"energies": CENTRES.tolist(), "values": EVEN.tolist(), "recorded": CENTRES.tolist(), "name": "czt.mat"}
    record = {"sensor": None, "window": [0, None], "resolution": 6.0, "charge_sharing": 0.2, "table": table}
    assert Detector.from_record(record).response(CENTRES) == pytest.approx(1)


def test_a_sensor_goes_only_with_a_matrix(tmp_path):
    (tmp_path / "qe.csv").write_text("10,0.9\n110,0.4\n")
    for detector, cause in ((str(tmp_path / "qe.csv"), "already"), ("CsI:1mm", "goes with"), (None, "goes with")):
        with pytest.raises(InputError, match=cause):
            PriorOptions(detector=detector, sensor="CdTe:1mm").scanner()


HALVES = np.arange(101) / 2


@pytest.mark.parametrize(
    "vectors",
    [{"edges": HALVES}, {"E": 1000 * HALVES}, {"edges": HALVES[:-1]}, {"lower": HALVES[:-1], "upper": HALVES[1:]}],
)
def test_bin_edges_beside_a_matrix_are_used(tmp_path, vectors):
    savemat(tmp_path / "response.mat", {"response": EVEN, **vectors})
    assert read_response(tmp_path / "response.mat").energies == pytest.approx(CENTRES / 2)


@pytest.mark.parametrize("turned", [False, True])
def test_uneven_edges_bound_the_windows(tmp_path, turned):
    edges = np.array([0.0, 2, 10, 12, 30, 35, 60, 62, 100])
    matrix = np.diff(np.minimum(edges, CENTRES[:, None]))
    savemat(tmp_path / "response.mat", {"response": matrix.T if turned else matrix, "E": CENTRES, "bins": edges})
    table = read_response(tmp_path / "response.mat")
    assert table.counts(np.array([80.5]), (12, 35)) == pytest.approx([23])


def write_labelled(path, top, side):
    rows = [top, *([label, *row] for label, row in zip_longest(side, EVEN, fillvalue=()))]
    path.write_text("\n".join(";".join(map(str, row)) for row in rows))
    return path


EDGES = np.arange(101)
RANGES = [f"{low}-{low + 1}" for low in range(100)]
LABELS = {
    "edges across": (["keV", *EDGES], CENTRES),
    "edges across, from the corner on": (EDGES, CENTRES),
    "edges on both sides": (["", *EDGES], EDGES),
    "a zero before the edges": ([0, *EDGES], CENTRES),
    "ranges": (["", *RANGES], RANGES),
    "ranges in eV, no corner": ([f"{1000 * low} to {1000 * low + 1000} eV" for low in range(100)], 1000 * CENTRES),
    "lower edges": (["lower edge (keV)", *EDGES[:-1]], EDGES[:-1]),
    "upper edges": (["E_max", *EDGES[1:]], EDGES[1:]),
    "a zero before the centres": ([0, *CENTRES], CENTRES),
}


@pytest.mark.parametrize("name", LABELS)
def test_bin_edges_in_a_table_are_used(tmp_path, name):
    table = read_response(write_labelled(tmp_path / "response.csv", *LABELS[name]))
    assert np.array([table.energies, table.recorded]) == pytest.approx(np.array([CENTRES, CENTRES]))
    assert table.values == pytest.approx(EVEN)


@pytest.mark.parametrize(
    ("top", "side", "message"),
    [
        (["lower edge", *EDGES[:-1]], CENTRES, "which energies are edges"),
        (["", *RANGES[:-1], "100-101"], CENTRES, "does not start where"),
        ([0, 0, *CENTRES], [each.replace("-", ";") for each in RANGES], "two rows or columns"),
    ],
)
def test_doubtful_edges_are_refused(tmp_path, top, side, message):
    with pytest.raises(InputError, match=message):
        read_response(write_labelled(tmp_path / "response.csv", top, side))


def test_centres_that_might_be_edges_are_named(tmp_path):
    table = read_response(write_labelled(tmp_path / "response.csv", EDGES, EDGES[1:]))
    assert table.recorded == pytest.approx(EDGES[1:]) and "taken as the centres" in table.name


def test_structs_and_cells_are_not_unpacked(tmp_path, monkeypatch):
    unpacked = {}
    monkeypatch.setattr("scipy.io.loadmat", lambda *file, **how: unpacked.update(loadmat(*file, **how)) or unpacked)
    savemat(tmp_path / "response.mat", {"run": {"frames": EVEN}, "cell": np.array(["a", 1], dtype=object), "R": EVEN})
    assert read_response(tmp_path / "response.mat").values == pytest.approx(EVEN)
    assert [name for name in unpacked if not name.startswith("__")] == ["R"]

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import klspec
from klspec.calibration.records import Origin
from klspec.physics import Phantom, material, paper_wedge
from support import wedge_problem

MARKUP = "=<script>alert(1)</script>$\\frac$"


@pytest.fixture(scope="module")
def result():
    materials = [replace(material("Al"), name=MARKUP), "PMMA"]
    rows = tuple(f"row {n}" for n in range(25))
    origin = Origin(Phantom(materials, paper_wedge().thicknesses), rows, MARKUP, MARKUP, MARKUP, (MARKUP,))
    return replace(klspec.estimate(wedge_problem(floor=0.02)), origin=origin, warnings=(MARKUP,))


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "result"
    klspec.save_result(result, folder)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_result_opens_whole(result, saved):
    back = klspec.load_result(saved)
    assert back.to_frame().equals(result.to_frame())
    assert back.predict(paper_wedge()).equals(result.predict(paper_wedge()))
    assert (back.materials, back.certificate, repr(back)) == (result.materials, result.certificate, repr(result))


def test_a_result_of_format_1_still_opens():
    stored = klspec.load_result(Path(__file__).parent / "simulated_result_1")
    summary = json.loads((Path(__file__).parent / "simulated_result_1" / "summary.json").read_bytes())
    assert summary["format_version"] == 1
    assert stored.mean_energy == pytest.approx(summary["mean_energy_keV"])
    assert stored.intervals["background"].upper == pytest.approx(summary["intervals_90"]["background"][1])
    assert stored.predict(stored.origin.phantom)["predicted"].to_numpy() == pytest.approx(stored.fit.fitted)


def test_users_text_stays_text(result, saved):
    page = (saved / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page + result._repr_html_()
    assert "&lt;script&gt;" in page
    assert (saved / "fit.csv").read_text(encoding="utf-8").startswith(f"row,'{MARKUP}_cm,")


def test_the_report_is_self_contained_and_puts_warnings_first(saved):
    page = (saved / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3
    assert page.index("Use with care") < page.index("Mean energy") < page.index("<img")


def test_a_result_is_not_replaced_unasked(result, saved):
    with pytest.raises(klspec.InputError, match="exists"):
        klspec.save_result(result, saved)


def test_a_full_disk_leaves_the_old_result_whole(result, saved, monkeypatch):
    def write_bytes(path, data, write=Path.write_bytes):
        if path.name == "report.html":
            raise OSError(28, "No space left on device")
        return write(path, data)

    before = contents(saved)
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    with pytest.raises(klspec.InputError, match="No space left"):
        klspec.save_result(replace(result, spectrum=result.prior), saved, overwrite=True)
    assert contents(saved) == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", lambda path: path.unlink(), "not a result folder"),
        ("summary.json", lambda path: path.write_text('{"format_version": 99}'), "newer than this klspec"),
        ("spectrum.csv", lambda path: path.write_bytes(path.read_bytes()[:3000]), "result"),
        ("draws.npy", lambda path: np.save(path, np.array([{}]), allow_pickle=True), "damaged"),
    ],
)
def test_a_damaged_result_is_refused(saved, tmp_path, name, damage, message):
    folder = tmp_path / "result"
    folder.mkdir()
    for file, content in contents(saved).items():
        (folder / file).write_bytes(content)
    damage(folder / name)
    with pytest.raises(klspec.InputError, match=message):
        klspec.load_result(folder)

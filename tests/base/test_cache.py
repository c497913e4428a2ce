import json
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from klspec.base import cache
from klspec.physics import elements
from support import ROOT

AWKWARD = [0.1 + 0.2, -0.0, 5e-324, math.pi * 1e300, math.inf]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KLSPEC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def slow(folder):
    @cache.kept_on_disk("numpy")
    def scaled(factor):
        scaled.calls += 1
        return [factor * value for value in AWKWARD]

    scaled.calls = 0
    return scaled


def test_a_value_is_computed_once_and_comes_back_bit_for_bit(slow):
    assert np.array(slow(1.0)).tobytes() == np.array(slow(1.0)).tobytes() == np.array(AWKWARD).tobytes()
    assert slow.calls == 1
    assert slow(math.nextafter(1.0, 2)) != AWKWARD


def test_another_version_of_the_library_is_asked_again(slow, monkeypatch):
    slow(1.0)
    monkeypatch.setattr(cache, "_origin", cache._origin.__wrapped__)
    monkeypatch.setattr(cache.metadata, "version", lambda _: "99")
    slow(1.0)
    assert slow.calls == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.unlink(),
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
        lambda entry: entry.write_bytes(entry.read_bytes().replace(b"0.3", b"0.4")),
        lambda entry: entry.write_bytes(bytes(range(256))),
    ],
)
def test_a_lost_or_damaged_entry_is_computed_again_and_mended(slow, folder, damage):
    slow(1.0)
    (entry,) = folder.iterdir()
    assert json.loads(entry.read_bytes().splitlines()[1]) == AWKWARD
    damage(entry)
    assert slow(1.0) == slow(1.0) == AWKWARD
    assert slow.calls == 2


def test_writers_at_once_leave_whole_entries(slow, folder):
    factors = np.repeat(np.arange(1.0, 21), 8).tolist()
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(slow, factors)) == [[factor * value for value in AWKWARD] for factor in factors]
    assert [cache._read(entry) is not None for entry in folder.iterdir()] == [True] * 20


def test_a_folder_that_cannot_be_written_costs_only_time(slow, folder):
    folder.write_text("in the way")
    assert slow(1.0) == slow(1.0) == AWKWARD
    assert folder.read_text() == "in the way"


def test_the_settings_choose_the_folder(slow, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache.cache_folder() == tmp_path / "cache"
    monkeypatch.setenv("KLSPEC_CACHE", "off")
    assert slow(1.0) == AWKWARD
    monkeypatch.delenv("KLSPEC_CACHE")
    assert cache.cache_folder() == tmp_path / "xdg" / "klspec"
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", lambda: "~/.cache")  # what it says without a home
    assert slow(1.0) == AWKWARD
    assert not list(tmp_path.iterdir())


def test_a_users_own_compounds_are_never_kept(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(elements.platformdirs, "user_config_path", lambda _: tmp_path)
    (tmp_path / "materials.dat").touch()
    assert "water" in elements.xraydb_compounds.__wrapped__()
    assert not folder.exists()


def test_a_second_run_writes_the_same_result_without_the_slow_libraries(folder, tmp_path):
    script = "import atexit, sys, klspec.cli; atexit.register(lambda: print(*sys.modules)); klspec.cli.main()"
    options = ["--kvp", "120", "--filter", "Al:2mm", "--detector", "CsI:0.6mm", "--bin-width", "4", "--force"]
    command = [sys.executable, "-c", script, "estimate", os.fspath(ROOT / "examples" / "simulated_wedge.csv"), *options]

    def run():
        printed = subprocess.check_output([*command, "--out", tmp_path / "result"], text=True)
        names = ("spectrum.csv", "fit.csv", "draws.npy", "plot.png")
        return set(printed.splitlines()[-1].split()), [(tmp_path / "result" / name).read_bytes() for name in names]

    (first_loaded, first), (loaded, second) = run(), run()
    assert first == second
    assert {"spekpy", "xraydb"} <= first_loaded
    assert not loaded & {"spekpy", "xraydb", "sqlalchemy", "seaborn", "numba", "cvxpy", "h5py", "scipy.stats"}

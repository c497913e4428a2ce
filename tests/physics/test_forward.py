from dataclasses import replace

import numpy as np
import pytest

from klspec.physics import Phantom, material, paper_wedge
from klspec.physics.effects.catalogue import EFFECTS
from klspec.physics.forward import ForwardModel
from klspec.physics.rays import Rays, labelled_layers
from support import ENERGIES, truth


def model_of(rays, names):
    return ForwardModel.of([EFFECTS[name] for name in names], rays)


def wedge_bench(names=EFFECTS, bare=False):
    rays = Rays.through(paper_wedge(), ENERGIES)
    return model_of(replace(rays, layers={}) if bare else rays, names)


def test_without_errors_it_is_model_1():
    bench = wedge_bench()
    assert bench.signal(truth(), np.zeros(bench.width)) == pytest.approx(paper_wedge().matrix(ENERGIES) @ truth())


@pytest.mark.parametrize("bare", [False, True])
def test_a_density_is_that_of_a_denser_material(bare):
    bench = wedge_bench(["density"], bare)
    denser = Phantom([material("Al", 1.02 * material("Al").density), "PMMA@1.2138"], paper_wedge().thicknesses)
    assert bench.signal(truth(), np.full(bench.width, 0.02)) == pytest.approx(denser.matrix(ENERGIES) @ truth())


def test_dead_time_is_that_of_a_non_paralysable_counter():
    rate, dead = 1e6 * paper_wedge().matrix(ENERGIES) @ truth(), 1e-7
    counted = rate / (1 + rate * dead)
    loss = 1 - counted[0] / rate[0]
    assert wedge_bench(["dead-time"]).signal(truth(), np.array([loss])) == pytest.approx(counted / counted[0])


def test_an_offset_thickens_all_of_a_materials_plates_alike():
    sheets = Phantom(["Al", "Cu"], [[0, 0], [1, 0], [2, 0.01], [6, 0]])
    bench = model_of(Rays.through(sheets, ENERGIES), ["offset"])
    thicker = Phantom(["Al", "Cu"], [[0, 0], [1.02, 0], [2.02, 0.01], [6.02, 0]])
    assert bench.signal(truth(), np.array([0.01])) == pytest.approx(thicker.matrix(ENERGIES) @ truth())


def test_afterglow_does_not_pass_from_one_series_to_the_next():
    passed = np.array([[1.0], [0.5], [1.0], [0.2]])
    rays = replace(Rays.of(passed, np.array([50.0]), {}), series=np.array([0, 0, 1, 1]))
    assert model_of(rays, ["afterglow"]).signal(np.ones(1), np.array([0.1])) == pytest.approx([1, 0.55, 1, 0.28])


def test_the_tangent_is_right_to_second_order():
    bench, rng = wedge_bench(), np.random.default_rng(0)
    sizes, step = rng.normal(0, 0.01, (2, bench.width))
    tangent, misses = bench.tangent(truth(), sizes), []
    for length in (1e-1, 1e-2):
        spectrum, moved = truth() * (1 + length * 0.1 * np.sin(ENERGIES / 9)), sizes + length * step
        linear = tangent.offset + tangent.matrix @ spectrum + tangent.slopes @ moved
        misses.append(np.abs(bench.signal(spectrum, moved) - linear).max())
    assert misses[0] / misses[1] == pytest.approx(100, rel=0.1)


def test_sizes_are_said_in_words():
    assert EFFECTS["dead-time"].in_words(0.07) == "the detector loses 7% of the open beam"
    assert EFFECTS["density"].in_words(-0.015, "Al") == "Al is 1.5% less dense than stated"


def test_only_thin_sheets_are_foils():
    sheets = Phantom(["Cu"], [[0.01], [0.01], [0.5]])
    bench = model_of(Rays.through(sheets, ENERGIES), ["foils"])
    thicker = Phantom(["Cu"], [[0.0103], [0.0103], [0.5]])
    assert bench.signal(truth(), np.array([0.03])) == pytest.approx(thicker.matrix(ENERGIES) @ truth())
    assert not wedge_bench(["foils"]).terms


def test_dead_time_acts_on_the_summed_rate_of_windows():
    own, summed = np.array([[1.0], [0.5]]), np.array([[1.0], [0.2]])
    rays = replace(Rays.of(own, np.array([50.0]), {}), passed=np.array([own, summed]))
    assert model_of(rays, ["dead-time"]).signal(np.ones(1), np.array([0.1])) == pytest.approx([1, 0.5 / 0.92])


def test_a_material_is_known_by_what_it_is_and_not_by_its_name():
    known = {"Al": material("Al")}
    objects = [replace(material("Al"), name="plate"), material("Al@2.8"), material("Al")]
    layers = labelled_layers(objects, np.array([[1.0, 2.0, 4.0]]), known)
    assert {label: layer.thicknesses[0] for label, layer in layers.items()} == {"Al": 5.0, "Al@2.8": 2.0}

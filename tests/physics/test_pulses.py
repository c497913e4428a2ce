"""Pile-up's law, against the convolution of the pulse heights."""

from dataclasses import replace

import numpy as np
import pytest

from klspec.physics import Detector, Phantom, Scanner, Setting, paper_wedge
from klspec.physics.deviations import Channel
from klspec.physics.effects.catalogue import EFFECTS
from klspec.physics.forward import ForwardModel
from klspec.physics.pulses import PulseCurves
from klspec.physics.rays import Currents, Rays

SCANNER = Scanner(kvp=100.0, filters=("Al:1mm",), detector=Detector("CZT:2mm"))
K_EDGES = Phantom(["Gd", "W"], [[0, 0], [0.01, 0], [0.03, 0], [0, 0.005]])


def window_on(phantom, window, effects):
    channel = Channel(SCANNER, Setting(window=window))
    rays = replace(Rays.through(phantom, channel.energies), curves=PulseCurves.of(channel.pulse_curves({})))
    return channel, ForwardModel.of([EFFECTS[name] for name in effects], rays)


@pytest.mark.parametrize(("phantom", "error"), [(paper_wedge(), 1e-3), (K_EDGES, 5e-3)])
@pytest.mark.parametrize("window", [(25.0, 40.0), (60.0, np.inf)])
def test_the_law_is_the_convolution_of_the_pulse_heights(window, phantom, error):
    channel, model = window_on(phantom, window, ["pile-up"])
    edges = np.arange(0.0, 130.0, 0.25)
    response = np.array([Detector("CZT:2mm", (low, low + 0.25)).response(channel.energies) for low in edges])
    photons = np.exp(channel.log_photons({}))
    heights = (phantom.matrix(channel.energies) * photons) @ response.T
    inside = (edges >= window[0]) & (edges < window[1])
    sums = 0.25 * (np.arange(2 * edges.size - 1) + 1)
    sum_inside = np.clip((sums - window[0]) / 0.25 + 0.5, 0, 1) - np.clip((sums - window[1]) / 0.25 + 0.5, 0, 1)
    counts = []
    for each in heights:
        share = 0.1 * each.sum() / heights[0].sum()
        summed = np.convolve(each, each / each.sum()) @ sum_inside
        counts.append(((1 - share) * each[inside].sum() + share * summed) / (1 + share))
    spectrum = photons * response[inside].sum(axis=0)
    spectrum /= spectrum.sum()
    assert model.signal(spectrum, np.array([0.1])) == pytest.approx(np.array(counts) / counts[0], rel=error)
    assert model.signal(spectrum, np.array([0.0])) != pytest.approx(np.array(counts) / counts[0], rel=4 * error)


def test_the_tangent_follows_the_pulses_through_a_denser_wedge():
    channel, model = window_on(paper_wedge(), (60.0, np.inf), ["density", "scatter", "pile-up"])
    spectrum, sizes = np.full(channel.energies.size, 1 / channel.energies.size), np.full(model.width, 0.1)
    moves = 1e-5 * np.eye(model.width)
    slopes = [(model.signal(spectrum, sizes + move) - model.signal(spectrum, sizes - move)) / 2e-5 for move in moves]
    assert model.tangent(spectrum, sizes).slopes == pytest.approx(np.transpose(slopes), abs=1e-6)


def test_dead_time_goes_with_the_current():
    current, passed, tau = np.array([1.0, 0.25, 4.0]), np.array([1.0, 0.5, 0.1]), 0.08 / 0.92
    rays = replace(Rays.of(passed[:, None], np.array([50.0]), {}), currents=Currents(current, 0.5))
    read = passed / (1 + tau * current * passed) * (1 + tau * 0.5)
    assert ForwardModel.of([EFFECTS["dead-time"]], rays).signal(np.ones(1), np.array([0.08])) == pytest.approx(read)

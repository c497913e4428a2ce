import json

import pytest

from klspec import InputError
from klspec.cli.prior_options import PriorOptions
from klspec.files.results.scanner_record import scanner_from, scanner_record
from klspec.physics.scanner import Setting


def test_it_is_spekpys_and_is_stored():
    import spekpy

    scanner = PriorOptions(kvp=40, transmission_target="0.005mm", filters=["none"]).scanner()
    photons = scanner_from(json.loads(json.dumps(scanner_record(scanner)))).photons(Setting())
    assert photons.mean_energy == pytest.approx(spekpy.Spek(kvp=40, trans=True, thick=5).get_emean(), abs=0.1)
    assert "transmission target of 5 µm" in photons.source


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"transmission_target": "5"}, "no unit"), ({"transmission_target": "5um", "angle": 10}, "drop --anode-angle")],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        PriorOptions(kvp=40, **options).spectra()[0]

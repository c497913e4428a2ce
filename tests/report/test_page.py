from dataclasses import replace

import klspec
from klspec.physics import Scanner
from klspec.report.page import report_html
from support import ROOT


def test_the_report_gives_the_compositions_and_escapes_the_text_around_an_option(monkeypatch):
    monkeypatch.setattr("klspec.report.plots.Picture.png", lambda *_: b"a picture")
    result = klspec.load_result(ROOT / "tests" / "released" / "a03804f" / "automatic")
    origin = replace(result.origin, scanner=Scanner(100, ("Cu:63,Zn:37@8.44:0.1mm",)), notes=("<i>See --bench.",))
    page = report_html(replace(result, origin=origin))
    assert "Zn&nbsp;0.37" in page and "Al&nbsp;1" in page
    assert "&lt;i&gt;See <code>--bench</code>." in page

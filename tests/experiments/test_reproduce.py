import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import klspec
from klspec.experiments import EXPERIMENTS
from klspec.experiments.accuracy import gross_rows
from klspec.experiments.faults import Background
from klspec.experiments.harness.context import Study, seconds_of
from klspec.experiments.paper import bench, bench_study, stand_ins
from klspec.experiments.paper.claim import Claim
from klspec.experiments.speed import commands, report
from klspec.physics import paper_wedge
from klspec.report.plots import Picture
from support import ROOT


def quick(cli, name, out="reports"):
    cli("reproduce", name, "--quick", "--out", out)
    text = Path(out, "README.md").read_text(encoding="utf-8")
    page = Path(out, f"{name}.md").read_text(encoding="utf-8")
    others = {f"{each}.md" for each in EXPERIMENTS if each != name}
    assert all(Path(out, link).exists() for link in set(re.findall(r"\]\(([^#)]+)", text + page)) - others)
    assert "Quick run" in text and f"]({name}.md)" in text and "; Python " not in text
    assert "Quick run" in page and page.count("; Python ") == 1
    return text


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are composed but not rendered, to save time."""
    monkeypatch.setattr(Picture, "png", lambda *_: b"")


def test_the_paper(cli, undrawn):
    finding = quick(cli, "paper")
    text = Path("reports/paper.md").read_text(encoding="utf-8")
    assert "1 fitted" in finding and text.index("1 fitted") < text.index("![Figure 1]") < text.index("| Claim |")
    assert all(f"**Figure {number}** (simulated)" in text for number in range(1, 11))
    verdicts = pd.read_csv("reports/claims.csv").set_index("claim")["verdict"]
    assert verdicts.filter(like="EG, with step").item() == "reproduced"
    assert verdicts.filter(like="RMSE of KL").item() == "fitted"


@pytest.mark.parametrize(("target", "root"), [(-5, 1), (50, 7), (60, 8), (1e6, 20)])
def test_the_fit_takes_the_closest_candidate(target, root):
    assert stand_ins.closest(range(1, 21), lambda value: value**2, target) == root


def test_the_paper_on_a_users_spectra(cli):
    energies = np.arange(20.0, 121.0)
    for name, centre in (("truth", 60), ("prior", 66)):
        shares = np.exp(-(((energies - centre) / 20) ** 2))
        pd.DataFrame({"energy_keV": energies, "share": shares}).to_csv(f"{name}.csv", index=False)
    own = ("--truth", "truth.csv", "--prior", "prior.csv")
    assert "--prior is missing" in cli("reproduce", "paper", *own[:2], status=1).err
    assert "reproduce paper" in cli("reproduce", "speed", *own, status=1).err
    cli("reproduce", "paper", "--quick", *own)
    assert "the user's" in Path("paper-study/README.md").read_text(encoding="utf-8")
    assert not Path("reports").exists()
    assert "fitted" not in set(pd.read_csv("paper-study/claims.csv")["verdict"])
    drawn = pd.read_csv("paper-study/figure-1.csv").query("series == 'truth'")
    assert drawn.loc[drawn["y"].idxmax(), "x"] == 60 and drawn["x"].max() == 120


def test_em_on_all_pixels_at_once_is_em_on_each():
    counts = bench.measure(0)[1, :2]
    wedge = paper_wedge()
    problems = [klspec.Problem(wedge.matrix(bench.ENERGIES, each[0]), each, bench.tube()) for each in counts]
    alone = [klspec.em(problem, stop) for problem, stop in zip(problems, (7, 40), strict=True)]
    together = bench_study._em_at(counts, np.array([each.misfit for each in alone]) * (1 + 1e-9))
    np.testing.assert_allclose(together, [each.spectrum for each in alone], rtol=1e-9, atol=1e-300)


def test_verdicts_follow_their_tests():
    verdicts = [Claim("", "", "", "", *passed).verdict for passed in ((True, True), (False, True), (False, False))]
    assert verdicts == ["reproduced", "reproduced in kind", "not reproduced"]
    assert Claim("", "", "", "", reproduced=True, fitted=True).verdict == "fitted"
    assert Claim("", "", "", "", reproduced=False, fitted=True).verdict == "not reproduced"


def test_agreement(cli):
    text = quick(cli, "agreement")
    assert re.search(r"certified to 1e-6 on (\d+) of \1 ", text) and " 0 are marked converged while off" in text
    assert all(f"{name} on 100.0%" in text for name in ("clarabel", "ecos", "scs"))
    assert re.search(r"likelihood, on (\d+) of \1 problems", text)
    table = pd.read_csv("reports/agreement.csv")
    assert set(table["form"]) == {"(5)", "(6)", "(7)", "(11)", "ML"}
    assert {"quadrature", "textbook"} <= set(table["encoding"])


def test_the_same_seed_gives_the_same_tables_and_other_parts_stay(cli, undrawn):
    quick(cli, "equivalence")
    errors = pd.read_csv("reports/equivalence.csv").set_index("solver")[["radius to lam", "misfit to lam"]].max(axis=1)
    assert errors["newton"] <= 1e-6 and errors.max() <= 1e-3
    assert "## Radius, misfit and λ" in quick(cli, "accuracy")
    again = Study(quick=True, seed=0, progress=lambda items, *_: items)
    gross_rows.run(again)
    assert Path("reports/accuracy-rows.csv").read_text(encoding="utf-8") == again.files["accuracy-rows.csv"]
    links = re.findall(r"\]\((.+?)\)", Path("reports/accuracy.md").read_text(encoding="utf-8"))
    assert links and all(Path("reports", link).exists() for link in links)


def test_measured(cli, samples):
    text = quick(cli, "measured")
    assert "Baur" in text
    table = pd.read_csv("reports/measured.csv").set_index(["held out", "method"])
    assert table.loc[("alternate rows", "automatic"), "error (%)"] < 2
    assert table.loc[("PMMA", "automatic"), "rows"] == 20


def test_speed(cli, monkeypatch):
    def in_this_process(arguments, _environment):
        if arguments[0] == "-c":
            return real(["-c", "pass"], {})
        return seconds_of(cli, *arguments[2:]), np.nan

    real = commands.measure
    monkeypatch.setattr(commands, "measure", in_this_process)
    page = report.run(study := Study(quick=True, seed=0, progress=lambda items, *_: items)) + study.files["speed.md"]
    assert "2,000 fits are certified" in page and "(all are certified)" in page
    assert all(row in page for row in ("first run", "second run", "`calibrate`, 1,000 pixels", "| 300 |"))


def test_someone_elses_readme_is_not_replaced(cli):
    Path("README.md").write_text("# Mine\n")
    assert "would be lost" in cli("reproduce", "equivalence", "--out", ".", status=1).err


def test_pile_up_breaks_model_1_on_the_bench(monkeypatch):
    def open_beam_excess():
        counts = bench.measure(0, faults=())[0].sum(axis=0)
        window = bench.tube() * bench.Sensor().response(bench.ENERGIES, 25.0, 40.0)
        expected = paper_wedge().matrix(bench.ENERGIES) @ window
        return counts[0] / expected[0] / (counts[-1] / expected[-1]) - 1

    monkeypatch.setattr(bench, "THRESHOLD_SPREAD_KEV", 0.0)
    assert open_beam_excess() < -0.03
    monkeypatch.setattr(bench, "PILE_UP", 0.0)
    assert open_beam_excess() == pytest.approx(0, abs=0.015)


def test_the_committed_reports_are_full_size_and_small():
    assert "Quick run" not in (ROOT / "reports" / "README.md").read_text(encoding="utf-8")
    assert sum(path.stat().st_size for path in (ROOT / "reports").iterdir()) < 10e6


def test_nuisance_terms(cli):
    assert "Nuisance terms" in quick(cli, "nuisance")
    row = pd.read_csv("reports/nuisance.csv").iloc[0]
    assert row["with terms"] < row["as the paper has it"]


def test_constraints(cli):
    assert "On the imperfect bench" in quick(cli, "constraints")
    table = pd.read_csv("reports/constraints.csv").set_index(["bench", "idea", "knowledge"]).sort_index()
    assert table["failed"].sum() == 0
    assert table.loc[("exact bench", "mean energy", "slightly wrong"), "ratio"] > 1.1


def test_no_random_problem_has_a_wrong_answer(cli):
    assert quick(cli, "stress").count("**0 wrong**") == 3
    assert len(pd.read_csv("reports/stress.csv")) <= 2


def test_the_benchs_faults_reach_every_window():
    clean, lit = (bench.measure(0, faults).sum(axis=1) for faults in ((), (Background(0.01),)))
    np.testing.assert_allclose((lit - clean)[:, -1] / clean[:, 0], 0.01, rtol=0.05)

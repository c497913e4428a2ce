"""The manual's examples run as they are written, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from support import EXAMPLE, ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_page(page, cli):
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line.removeprefix("pip install uv && uv run "))
            if program == "klspec":
                cli(*arguments)
            elif program == "python":
                sys.argv = arguments
                runpy.run_path(arguments[0], run_name="__main__")
            else:
                assert program == "pytest"
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli, monkeypatch):
    monkeypatch.setattr(sys, "argv", [])
    names = run_page(page, cli)
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((.+?)\)", page.read_text("utf-8"))):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    if page.name == "constraints.md":
        assert names["table"]["RMSE"]["little below 20 keV"] < names["table"]["RMSE"]["none"]
    if page.name == "detectors.md":
        assert Path("demo/simulated_wedge.csv").read_text().splitlines()[:3] == EXAMPLE.read_text().splitlines()[:3]

"""The manual's examples, as the tests see them. A `text` block right after a block of code is what that code prints."""

import base64
import json
import re
from pathlib import Path

import pytest

EXAMPLE_BLOCK = re.compile(r"```(?P<language>python|sh)\n(?P<code>.*?)```(\n\n```text\n(?P<output>.*?)```)?", re.DOTALL)
PICTURE = re.compile(r"!\[.*?\]\((.+?)\)\n*")
_NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e[+-]?\d+)?")


def assert_same_output(printed, shown):
    """The words must be the same. Numbers may differ a little, as they do between versions of the libraries."""
    assert _NUMBER.sub("#", printed).split() == _NUMBER.sub("#", shown).split()
    for new, old in zip(_NUMBER.finditer(printed), _NUMBER.finditer(shown), strict=True):
        last_digit = 10.0 ** -len(old[1]) if old[1] and "e" not in old[0] else 0
        assert float(new[0]) == pytest.approx(float(old[0]), rel=0.02, abs=2 * last_digit), printed


def with_outputs(text, outputs):
    """The page, with each block's shown output replaced by the next of `outputs`."""
    outputs = iter(outputs)

    def replace(block):
        printed = "".join(line.rstrip() + "\n" for line in next(outputs).splitlines())
        code = f"```{block['language']}\n{block['code']}```"
        return code if block["output"] is None else f"{code}\n\n```text\n{printed}```"

    return EXAMPLE_BLOCK.sub(replace, text)


def as_notebook(page: Path):
    """The page as a Jupyter notebook, with its outputs and pictures in their cells."""
    text, cells, start = page.read_text(encoding="utf-8"), [], 0
    for count, block in enumerate(EXAMPLE_BLOCK.finditer(text), start=1):
        cells += _prose(text[start : block.start()])
        outputs = [{"output_type": "stream", "name": "stdout", "text": block["output"]}] if block["output"] else []
        for name in re.findall(r'savefig\("(.+?)"', block["code"]):
            picture = base64.b64encode((page.parent / name).read_bytes()).decode()
            outputs.append({"output_type": "display_data", "metadata": {}, "data": {"image/png": picture}})
        cells.append(_cell("code", block["code"]) | {"execution_count": count, "outputs": outputs})
        start = block.end()
    cells += _prose(text[start:])
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 4}
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def _prose(text):
    text = PICTURE.sub("", text)
    return [_cell("markdown", text)] if text.strip() else []


def _cell(kind, source):
    return {"cell_type": kind, "metadata": {}, "source": source.strip().splitlines(keepends=True)}

"""Write formulas as MathML, which browsers draw without a script or a network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata
from sphinx.writers.html5 import HTML5Translator


def to_mathml(node: nodes.Element, display: str) -> str:
    """Convert a formula, and put the thin spaces around a function's name that LaTeX would."""
    formula = convert(node.astext(), display=display)
    return re.sub(r"<mi>(exp|log|ln|det)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', formula)


def write_inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(to_mathml(node, "inline"))
    raise nodes.SkipNode


def write_block(writer: HTML5Translator, node: nodes.math_block) -> None:
    formula = to_mathml(node, "block")
    writer.body.append(f'<div class="formula">{formula}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
    return {"parallel_read_safe": True}

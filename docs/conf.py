"""Sphinx's settings. The source folder is the repository's, so links to the reports work here as on GitHub."""

import sys
from pathlib import Path

from klspec import __version__

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "klspec"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "command_reference", "mathml"]

root_doc = "docs/index"
include_patterns = ["docs/**.md", "reports/*.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # They would turn an option's two hyphens into a dash.

default_role = "literal"  # Docstrings mark code as Markdown does.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]  # One entry may describe several attributes.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"klspec {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

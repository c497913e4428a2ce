"""The `command-reference` directive: a section for each command, made from the same text as its `--help`."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata
from typer import Context
from typer.core import TyperCommand, TyperOption
from typer.main import get_command

from klspec.cli import app as command_line


class CommandReference(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        return [describe_command(command) for command in get_command(command_line).commands.values()]


def describe_command(command: TyperCommand) -> nodes.section:
    """Return a command's description and examples, then its parameters under the headings of its help."""
    section = nodes.section(ids=[f"klspec-{command.name}"])
    section += nodes.title(text=f"klspec {command.name}")
    for paragraph in command.help.split("\n\n"):
        if paragraph.startswith("\b"):  # Typer's mark for lines that are kept as they are
            section += nodes.literal_block(text=paragraph.removeprefix("\b\n"), language="text")
        else:
            section += prose(paragraph)

    panels: dict[str, list[nodes.Node]] = {}
    for parameter in command.params:
        if record := parameter.get_help_record(Context(command)):
            usage, meaning = record
            term = nodes.term("", "", nodes.literal(text=usage))
            item = nodes.definition_list_item("", term, nodes.definition("", prose(meaning)))
            kind = "Options" if isinstance(parameter, TyperOption) else "Arguments"
            panels.setdefault(parameter.rich_help_panel or kind, []).append(item)
    for heading, items in panels.items():
        section += [nodes.rubric(text=heading), nodes.definition_list("", *items)]
    return section


def prose(text: str) -> nodes.paragraph:
    """Return a paragraph in which what stood between backticks is code."""
    parts = [nodes.literal(text=part) if place % 2 else nodes.Text(part) for place, part in enumerate(text.split("`"))]
    return nodes.paragraph("", "", *parts)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("command-reference", CommandReference)
    return {"parallel_read_safe": True}

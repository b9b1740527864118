"""Sphinx settings, and a directive that prints the command line's own help."""

import click
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import xens
from xens.cli import main

project, release = "xens", xens.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
exclude_patterns = ["_build", "results/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
html_theme = "furo"
html_show_copyright = False


class CommandHelp(SphinxDirective):
    required_arguments = 1

    def run(self):
        command = main.commands[self.arguments[0]]
        text = command.get_help(click.Context(command, info_name=f"xens {command.name}", terminal_width=100))
        return [nodes.literal_block(text, text, language="text")]


def setup(app):
    app.add_directive("command-help", CommandHelp)

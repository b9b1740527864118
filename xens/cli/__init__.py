"""The command line."""

import click

from xens._version import __version__
from xens.cli.archive import ingest, inspect
from xens.cli.calibrate import apply, fit
from xens.cli.demo import demo
from xens.cli.verify import verify


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="xens")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def main(debug: bool) -> None:
    """Calibrate ensemble forecasts and turn them into coherent scenarios. New here? Run `xens demo`."""


for command in (demo, inspect, ingest, fit, apply, verify):
    main.add_command(command)

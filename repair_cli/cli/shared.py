"""Options that several commands take."""

from collections.abc import Callable
from typing import Any

import click

from repair_cli import options

FILE = click.Path(allow_dash=True, readable=False)  # the library says what is wrong with a file

model = click.argument("model", type=FILE)
design = click.option("--design", type=FILE, help="Use the training inputs saved by `design`, `harden` or `train`.")
inputs = click.option("--inputs", type=FILE, help="Use the data that the model was trained on: a table or an array.")
parity = click.option("--parity", type=FILE, help="Use the recovery file from `protect`.  [default: MODEL.parity]")
sha256 = click.option("--sha256", metavar="HEX", help="The SHA-256 that the file should have.")
init = click.option(
    "--init", type=FILE, help="The checkpoint that training began with, for --inputs or if a design's has moved."
)
ignore = click.option(
    "--ignore", multiple=True, metavar="GLOB", help="Accept odd values, such as NaN, in these tensors. Repeatable."
)
seed = click.option("--seed", default=0, metavar="N", help="Seed of everything random.")
x_key = click.option("--x-key", metavar="KEY", help="Name of the inputs in the data.  [default: X or x]")
jobs = click.option("--jobs", type=int, metavar="N", help="Use at most this many cores.  [default: all]")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Send the work to this Dask scheduler.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the report as one JSON object.")
verbose = click.option("-v", "--verbose", is_flag=True, help="Show every tensor, file and remark, and the details.")
positions = click.option("--positions", is_flag=True, help="List the first 1,000 damaged values of each tensor.")

ACTIVATION = click.Choice(options.ACTIVATIONS)
SOLVER = click.Choice(options.SOLVERS)

layers = click.option(
    "--layer", "layers", multiple=True, metavar="WEIGHT[,BIAS]", help="The layers, first to last.  [default: found]"
)
activation = click.option(
    "--activation", type=click.Choice(options.FOLLOWED_ACTIVATIONS), help="The function between the layers."
)
layout = click.option(
    "--layout",
    type=click.Choice(options.LAYOUTS),
    help="Whether an output is a row, as in PyTorch, or a column.  [default: found]",
)

_DATA_OPTIONS = (
    x_key,
    click.option("--y-key", metavar="KEY", help="The array or column of labels.  [default: y, or a usual name]"),
    click.option("--drop", multiple=True, metavar="COLUMN", help="Leave out a column, by name or from 0. Repeatable."),
    click.option("--transpose", is_flag=True, help="The data has a column for each sample."),
    click.option("--header/--no-header", default=None, help="Whether a table's first row names its columns."),
    click.option("--row-names/--no-row-names", default=None, help="Whether a table's first column names its rows."),
    click.option("--decimal", type=click.Choice(("point", "comma")), help="A table's decimal mark."),
    click.option("--encoding", metavar="NAME", help="A table's encoding.  [default: Unicode, else cp1252]"),
    click.option("--input-dtype", type=click.Choice(("float32", "float64")), help="The inputs' type in training."),
)


def data_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """One option for each field of `formats.data.DataOptions`, under the same name."""
    for option in reversed(_DATA_OPTIONS):
        command = option(command)
    return command

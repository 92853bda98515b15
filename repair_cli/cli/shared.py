"""Options that several commands take."""

import click

from repair_cli import options

FILE = click.Path(allow_dash=True, readable=False)  # the library says what is wrong with a file

model = click.argument("model", type=FILE)
design = click.option("--design", type=FILE, help="The model's design, from `train` or `design`.")
parity = click.option("--parity", type=FILE, help="The model's parity, from `protect`.")
init = click.option("--init", type=FILE, help="The initial checkpoint, if it is not where the design says.")
ignore = click.option(
    "--ignore", multiple=True, metavar="GLOB", help="Let these tensors hold NaN, Inf or only zeros. Repeatable."
)
seed = click.option("--seed", default=0, metavar="N", help="Seed of everything random.")
x_key = click.option("--x-key", metavar="KEY", help="Name of the inputs in the file.  [default: X or x]")
jobs = click.option("--jobs", type=int, metavar="N", help="Use at most this many cores.  [default: all]")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Send the work to this Dask scheduler.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the report as one JSON object.")
positions = click.option("--positions", is_flag=True, help="List the first 1,000 damaged values of each tensor.")

ACTIVATION = click.Choice(options.ACTIVATIONS)
SOLVER = click.Choice(options.SOLVERS)

from typing import Any

import click

from repair_cli import options
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.experiment import experiment


@click.command("simulate", short_help="Measure how much damage can be repaired.")
@click.argument("experiment", type=click.Choice(options.EXPERIMENTS))
@click.option("--samples", default=50, metavar="N", help="Training samples.")
@click.option("--features", type=int, multiple=True, metavar="P", help="Weights.  [default: a few of the paper's]")
@click.option(
    "--fraction", "fractions", type=float, multiple=True, metavar="E", help="Share of them damaged.  [default: nine]"
)
@click.option("--trials", type=int, metavar="N", help="For each point.  [default: about a minute's worth]")
@click.option("--solver", "solvers", type=shared.SOLVER, multiple=True, help="[default: both]")
@click.option(
    "--only",
    default="",
    show_default=False,
    metavar="TEXT",
    help="Only models with this in their name, such as staged.",
)
@click.option("--plot", type=shared.FILE, help="Draw the curves in this .png or .svg file.")
@shared.seed
@shared.jobs
@shared.scheduler
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Measure how much damage can be repaired, with the experiments of Gao and Lafferty's "Model Repair".

    Prints the fraction of damage at which half the trials are repaired exactly.

    \b
    Example:
      model-repair simulate linear --features 400 --features 1111 --trials 50 --plot linear.png
    """
    from repair_cli.simulation.run import simulate

    with progress("simulating") as on_progress:
        report = simulate(**arguments, progress=on_progress)
    show(report, experiment, as_json=as_json)

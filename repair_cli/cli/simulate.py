from typing import Any

import click

from repair_cli import options
from repair_cli.cli import reports, shared, terminal


@click.command("simulate")
@click.argument("experiment", type=click.Choice(options.EXPERIMENTS))
@click.option("--samples", default=50, metavar="N")
@click.option("--features", type=int, multiple=True, metavar="P", help="[default: a few of the paper's]")
@click.option("--fraction", "fractions", type=float, multiple=True, metavar="E", help="[default: nine a curve]")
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
    """Run the paper's experiments.

    Prints the fraction of damage at which half the trials are repaired exactly.

    \b
    Example:
      model-repair simulate linear --features 400 --features 1111 --trials 50 --plot linear.png
    """
    from repair_cli.simulation.run import simulate

    with terminal.progress() as progress:
        report = simulate(**arguments, progress=progress)
    reports.show(report, reports.experiment, as_json)

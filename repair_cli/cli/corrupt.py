from typing import Any

import click

import repair_cli
from repair_cli import options
from repair_cli.cli import reports, shared


@click.command("corrupt")
@shared.model
@click.option("-o", "--output", type=shared.FILE, required=True, help="The damaged copy, or -.")
@click.option("--fraction", type=float, required=True, metavar="E", help="The chance that each value is hit, 0 to 1.")
@click.option("--noise", type=click.Choice(options.NOISES), default="normal")
@click.option("--mean", default=1.0, metavar="M", help="Centre of normal, cauchy and replace.")
@click.option("--scale", default=1.0, metavar="S", help="Spread of normal, cauchy and replace.")
@click.option("--tensor", "tensors", multiple=True, metavar="GLOB", help="Damage only these.  [default: all floats]")
@shared.seed
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Write a damaged copy of a model.

    normal and cauchy add noise, replace draws a new value, bitflip flips one bit, zero and nan erase,
    and burst overwrites one run of each tensor with random bytes.

    \b
    Example:
      model-repair corrupt model.safetensors -o broken.safetensors --fraction 0.3 --noise bitflip
    """
    reports.show(repair_cli.corrupt(**arguments), reports.damage, as_json, arguments["output"])

"""The report of `simulate`."""

from typing import TYPE_CHECKING

from repair_cli.cli.reports.page import Page

if TYPE_CHECKING:
    from repair_cli.simulation.results import Simulation


def experiment(page: Page, report: "Simulation") -> None:
    rows = [
        (
            curve.variant,
            curve.solver,
            f"{curve.samples} x {curve.features:,}",
            "not bracketed" if curve.half_way is None else f"{curve.half_way:.3f} +- {curve.uncertainty:.3f}",
            f"{curve.limit:.3f}",
        )
        for curve in report.curves
    ]
    page.table(("model", "solver", "n x p", "half-way point", "limit"), rows)
    joint = [point for point in report.points if point.variant == "joint"]
    rows = [
        (
            point.variant,
            point.solver,
            f"{point.samples} x {point.features:,}",
            f"{point.fraction:g}",
            "  ".join(f"{error:.1e}" for error in point.squared_errors or ()),
        )
        for point in joint
    ]
    page.table(("model", "solver", "n x p", "fraction", "squared error of each layer"), rows)
    page.line(f"{report.points[0].trials} trials a point; --json lists them all")

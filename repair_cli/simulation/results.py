"""What a simulation found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

PAPER_RATIO = 200  # the paper numbers its linear models j = 1, 2, ..., with p/n = PAPER_RATIO / j^2
PAPER_SHIFT = 0.085  # and moves the curve of each by this much times j


@dataclass(frozen=True, kw_only=True)
class Point:
    variant: str
    samples: int
    features: int
    fraction: float
    solver: str
    trials: int
    success: float  # the share of trials repaired exactly
    coefficient_success: float  # the share of weights that are right afterwards
    shifted_fraction: float
    squared_errors: tuple[float, ...] | None  # of each layer of a joint network


@dataclass(frozen=True, kw_only=True)
class Curve:
    variant: str
    samples: int
    features: int
    solver: str
    half_way: float | None  # None if the fractions tried do not lie on both sides of it
    uncertainty: float | None  # one standard deviation
    limit: float


@dataclass(frozen=True, kw_only=True)
class Simulation:
    experiment: str
    seed: int
    points: tuple[Point, ...]
    curves: tuple[Curve, ...]


def shifted(fraction: float, samples: int, features: int) -> float:
    """The paper's adjusted fraction, against which the linear curves fall onto one."""
    return fraction + PAPER_SHIFT * math.sqrt(PAPER_RATIO * samples / features) - 0.5


def half_way(points: Sequence[Point]) -> tuple[float, float] | tuple[None, None]:
    """The mean and spread of the centre of a logistic curve, given the counts and flat priors.

    Unlike a maximum-likelihood fit, that also works when the success drops from 1 to 0 between two points.
    """
    fractions, success = np.array([(point.fraction, point.success) for point in points]).T
    if not success.min() < 0.5 < success.max():
        return None, None
    centres = np.linspace(fractions.min(), fractions.max(), 400)
    widths = np.ptp(fractions) * np.geomspace(0.005, 0.5, 40)
    excess = (fractions - centres[:, None, None]) / widths[:, None]
    log_likelihood = -points[0].trials * (np.logaddexp(0, excess) - (1 - success) * excess).sum(axis=2)
    weights = np.exp(log_likelihood - log_likelihood.max()).sum(axis=1)
    centre = float(np.average(centres, weights=weights))
    return round(centre, 4), round(math.sqrt(np.average((centres - centre) ** 2, weights=weights)), 4)

"""Solvers propose a candidate for each unit. None is trusted: `core.proof` judges them all alike."""

from collections.abc import Callable
from dataclasses import dataclass

from repair_cli.core.block import Block
from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers import fast, highs, pooled, propagation


@dataclass(frozen=True)
class Stage:
    """`solve(space, block, noise)` gives the (units, rank) coordinates of candidates in the row space.

    `noise` is the distance of clean values from the space, relative to the unit's magnitude.
    """

    name: str
    solve: Callable[[RowSpace, Block, float], Array]
    suits: Callable[[RowSpace], bool] = lambda space: True  # the stage is passed over where it does not
    # The proof refits, and can so reach the truth from a wrong candidate. To measure a solver by itself, as the
    # paper does, accept a unit only if the candidate was already the proven fit.
    must_find_fit: bool = False


@dataclass(frozen=True)
class Solver:
    cheap: tuple[Stage, ...]  # run on whole blocks
    costly: tuple[Stage, ...]  # run on a few units at a time, so that a hopeless layer is soon known


_FAST = (Stage("fast", fast.from_bulk), Stage("fast", fast.from_smallest))
PROPAGATION = (
    Stage("propagation", pooled.solve, pooled.suits),
    Stage("propagation", propagation.solve, propagation.suits),
)
SOLVERS = {
    "auto": Solver(cheap=_FAST, costly=(*PROPAGATION, Stage("highs", highs.solve_in_time, highs.suits))),
    "fast": Solver(cheap=_FAST, costly=()),  # not offered to users: it tries many hypotheses about a layer quickly
    "highs": Solver(cheap=(), costly=(Stage("highs", highs.solve, must_find_fit=True),)),
}

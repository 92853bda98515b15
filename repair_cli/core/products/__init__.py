"""The products with the basis Q of a row space that solvers and proofs spend their time on.

`dense` multiplies by Q itself. `sparse` goes through the inputs, where they are mostly zero.
"""

from typing import Protocol

from repair_cli.core.floats import Array


class Products(Protocol):
    """Each result has the type of its argument."""

    @property
    def gram_cost(self) -> float:
        """About how many multiplications one unit's Gram matrix takes."""

    def coordinates(self, values: Array) -> Array:
        """v Q' for each row v: (units, p) -> (units, rank)."""

    def combination(self, coordinates: Array) -> Array:
        """c Q for each row c: (units, rank) -> (units, p)."""

    def grams(self, weights: Array) -> Array:
        """Q diag(w) Q' for each row w >= 0: (units, p) -> (units, rank, rank)."""

    def quadratic(self, matrices: Array) -> Array:
        """q' M q for each column q and each symmetric M: (units, rank, rank) -> (units, p)."""

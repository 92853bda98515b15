"""What became of the units of a block, or of a whole layer."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

from repair_cli.core.decode import State
from repair_cli.report import POSITIONS_LISTED, Spread, combined


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Those of blocks add up to that of their layer."""

    states: Counter[State] = field(default_factory=Counter)  # units in each
    stages: Counter[str] = field(default_factory=Counter)  # units repaired by each
    explained_units: int = 0  # proven units that training moved; one that it never moved fits any design
    found_but_unproven: int = 0  # units that lack only witnesses
    restored_values: int = 0
    beyond_rounding: bool = False  # some restored value was off by more than a repaired one may be
    suspect_values: int = 0  # that are surely damaged, in units that were not proven
    positions: tuple[tuple[int, ...], ...] = ()  # of the first restored values
    spread: Spread | None = None  # of them all
    drift: float = 0.0  # the most of any proven unit
    largest: float = 0.0  # weight of any proven unit
    tolerance: float = 0.0  # the most that a value in a proven unit can differ from the original
    squared_error: float = 0.0  # the estimate for one restored value, summed over units
    squared_bias_error: float = 0.0  # the same for a bias

    @property
    def proven(self) -> int:
        return self.states[State.INTACT] + self.states[State.REPAIRED]

    @property
    def unproven(self) -> int:
        return self.states.total() - self.proven

    @property
    def mostly_zero(self) -> int:
        """Units that were wiped, or belong to a sparse model."""
        return self.states[State.ERASED] + self.states[State.PRUNED]

    @property
    def error_estimate(self) -> float:
        return math.sqrt(self.squared_error / max(self.proven, 1))

    @property
    def bias_error_estimate(self) -> float:
        return math.sqrt(self.squared_bias_error / max(self.proven, 1))

    def with_rest_untried(self, units: int) -> "Summary":
        """For a layer of this many units."""
        return replace(self, states=self.states + Counter({State.UNTRIED: units - self.states.total()}))

    def without_changes(self) -> "Summary":
        states = self.states + Counter({State.INTACT: self.states[State.REPAIRED]})
        del states[State.REPAIRED]
        return replace(self, states=states, stages=Counter(), restored_values=0, positions=(), spread=None)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            states=self.states + other.states,
            stages=self.stages + other.stages,
            explained_units=self.explained_units + other.explained_units,
            found_but_unproven=self.found_but_unproven + other.found_but_unproven,
            restored_values=self.restored_values + other.restored_values,
            beyond_rounding=self.beyond_rounding or other.beyond_rounding,
            suspect_values=self.suspect_values + other.suspect_values,
            positions=self.positions + other.positions[: POSITIONS_LISTED - len(self.positions)],
            spread=combined(self.spread, other.spread),
            drift=max(self.drift, other.drift),
            largest=max(self.largest, other.largest),
            tolerance=max(self.tolerance, other.tolerance),
            squared_error=self.squared_error + other.squared_error,
            squared_bias_error=self.squared_bias_error + other.squared_bias_error,
        )

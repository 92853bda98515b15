"""What a repair would change in some units, sorted by what could have caused it."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, differs, largest, rms, widen
from repair_cli.core.tolerance import Tolerance

SHARED = 0.75  # of the units; not all, since a unit that is inactive on a sample learns nothing from it
WIPED = 2.0**-12  # of the right value: zeros, and the half of all random bytes that read as next to zero
DRIFT_REACH = 8  # how many times the typical drift a sound value may be off
CLEAR = 4  # times its noise; a smaller error is next to its own value, and fits any explanation
WILD = 4  # times the largest sound weight; no initial value is that large
MANY_SLIGHT = 16  # fewer may be the odd low bit
SHARP = 64  # an error this many times its noise lies on a power of two by accident once in 20 times


@dataclass(frozen=True)
class Changes:
    """Each array is (units, p), in float64 or boolean."""

    learned: Array  # the restored weights less their initial values
    restored: Array
    errors: Array  # stored less restored; zero where not `changed`
    stored_noise: Array  # how far rounding and drift can move a stored value
    restored_noise: Array  # and a restored one, which also takes on the rounding of the rest of its unit
    changed: Array
    wiped: Array  # stored as NaN, Inf or next to zero, as no wrong design leaves it
    flipped: Array  # one bit away from the restored value

    @classmethod
    def of(cls, stored: Array, restored: Array, offset: Array | None, tolerance: Tolerance, scale: Array) -> "Changes":
        """`stored` and `restored` are (units, p) in the model's type. `scale` is the (p,) one of the row space."""
        before, after, changed = widen(stored), widen(restored), differs(stored, restored)
        with np.errstate(all="ignore"):
            wiped = changed & ~(np.isfinite(before) & (np.abs(before) > WIPED * np.abs(after)))
            errors = np.where(changed & ~wiped, before - after, 0)
            step = tolerance.eps / 2 + DRIFT_REACH * tolerance.typical
            stored_noise = step * np.abs(after + errors) + DRIFT_REACH * tolerance.typical * rms(after)
            # The error of a fit grows with the scale of its column, however small the value is.
            restored_noise = step * (np.abs(after) + np.maximum(rms(after), rms(after / scale) * scale))
            noise = stored_noise + restored_noise
            flipped = _one_bit_apart(stored, restored)
            # A restored value may be off in its last bits. A flip in the fraction still adds a power of two,
            # and one in the sign or the exponent multiplies by one.
            flipped |= _is_power_of_two(errors, noise) | _is_power_of_two(before / after, noise / np.abs(after))
        learned = after if offset is None else after - offset
        return cls(learned, after, errors, stored_noise, restored_noise, changed, wiped, flipped & changed)

    @property
    def stored(self) -> Array:
        """Less the initial values, as `learned` is."""
        return self.learned + self.errors

    @property
    def noise(self) -> Array:
        """Of an error."""
        return self.stored_noise + self.restored_noise

    def transposed(self) -> "Changes":
        return Changes(*(array.T for array in vars(self).values()))

    def in_shared_columns(self) -> "Changes":
        """Only the columns in which most units have a value changed, and not all of them wiped."""
        shared = (self.changed.mean(axis=0) >= SHARED) & (self.changed & ~self.wiped).any(axis=0)
        return Changes(*(array[:, shared] for array in vars(self).values()))

    def would_add_outliers(self) -> bool:
        """Whether the repair would put in wilder values than it takes out, as it does from damaged initial weights."""
        usual = np.abs(np.where(self.changed, 0, self.restored)).max()
        wild = np.abs(self.restored - self.learned) > WILD * usual
        return bool((self.changed & ~self.wiped & wild & (np.abs(self.restored + self.errors) <= usual)).any())

    def are_a_tail_of_noise(self) -> bool:
        """Whether many values change, most of them barely, and not by flipped bits."""
        slight = self.changed & ~self.wiped & ~self.flipped & (np.abs(self.errors) <= CLEAR * self.noise)
        return bool(slight.sum() >= MANY_SLIGHT and 2 * slight.sum() > self.changed.sum())

    def are_clear_flips(self) -> bool:
        """Whether every change is one bit, by several times its noise: at one step, any value differs by one bit."""
        return bool((self.flipped & (np.abs(self.errors) > CLEAR * self.noise))[self.changed].all())

    def are_in_scattered_shared_columns(self) -> bool:
        """Whether several units are changed in just the same columns, and those do not make one run."""
        columns = np.flatnonzero(self.changed[0])
        same = len(self.changed) > 1 and (self.changed == self.changed[0]).all()
        return bool(same and columns[-1] - columns[0] >= len(columns))

    def larger_than(self, factor: float) -> Array:
        """Where an error is over `factor` times the largest weight that its unit learned."""
        return np.abs(self.errors) > factor * largest(self.learned)[:, None]


def _one_bit_apart(left: Array, right: Array) -> Array:
    bits = f"u{left.itemsize}"
    return np.bitwise_count(left.view(bits) ^ right.view(bits)) == 1


def _is_power_of_two(values: Array, noise: Array) -> Array:
    """Other than 1 within the noise, which for a ratio would mean no change."""
    size = np.abs(values)
    nearest = np.exp2(np.round(np.log2(size)))
    return (np.abs(size - nearest) <= noise) & (size > SHARP * noise) & (np.abs(values - 1) > noise)

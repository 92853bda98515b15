"""The kinds of damage that `corrupt` does."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, cast, widen


@dataclass(frozen=True)
class Damage:
    fraction: float
    noise: str = "normal"
    mean: float = 1.0
    scale: float = 1.0

    def burst(self, size: int, rng: np.random.Generator) -> range:
        """Where one run of `fraction` of a tensor's values falls."""
        length = max(round(self.fraction * size), int(self.fraction > 0))
        start = int(rng.integers(size - length + 1))
        return range(start, start + length)

    def apply(self, values: Array, hit: Array, rng: np.random.Generator) -> Array:
        """A copy of `values`, damaged where `hit`."""
        damaged = values.copy()
        damaged[hit] = self._spoil(values[hit], rng)
        return damaged

    def _spoil(self, values: Array, rng: np.random.Generator) -> Array:
        count, dtype = len(values), values.dtype
        bits = np.dtype(f"u{dtype.itemsize}")
        with np.errstate(all="ignore"):
            match self.noise:
                case "normal":
                    return cast(widen(values) + rng.normal(self.mean, self.scale, count), dtype)
                case "cauchy":
                    return cast(widen(values) + self.mean + self.scale * rng.standard_cauchy(count), dtype)
                case "replace":
                    return cast(rng.normal(self.mean, self.scale, count), dtype)
                case "bitflip":
                    flips = bits.type(1) << rng.integers(8 * dtype.itemsize, size=count, dtype=bits)
                    return (values.view(bits) ^ flips).view(dtype)
                case "zero":
                    return np.zeros_like(values)
                case "nan":
                    return np.full_like(values, np.nan)
                case "burst":
                    return np.frombuffer(rng.bytes(values.nbytes), dtype)
        raise ValueError(self.noise)

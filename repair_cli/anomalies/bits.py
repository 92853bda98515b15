"""Floats as the integers that store them. Magnitudes sort as those do, and no NaN raises a warning."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, DType


@dataclass(frozen=True)
class FloatBits:
    exponent_bits: int
    mantissa_bits: int

    @property
    def width(self) -> int:
        return 1 + self.exponent_bits + self.mantissa_bits

    @property
    def unsigned(self) -> DType:
        return np.dtype(f"u{self.width // 8}")

    @property
    def sign(self) -> int:
        return 1 << (self.width - 1)

    @property
    def exponent_count(self) -> int:
        """The last exponent is that of NaN and Inf."""
        return 1 << self.exponent_bits

    def of(self, values: Array) -> Array:
        return values.reshape(-1).view(self.unsigned)

    def magnitudes(self, bits: Array) -> Array:
        return bits & (self.sign - 1)

    def exponents(self, bits: Array) -> Array:
        return (self.magnitudes(bits) >> self.mantissa_bits).astype(np.intp)


FLOAT_BITS = {
    "float64": FloatBits(11, 52),
    "float32": FloatBits(8, 23),
    "float16": FloatBits(5, 10),
    "bfloat16": FloatBits(8, 7),
}

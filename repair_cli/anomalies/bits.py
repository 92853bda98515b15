"""Floats as the integers that store them. Magnitudes sort as those do, and no NaN raises a warning."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import FLOAT64, Array, DType, cast, widen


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

    @property
    def infinity(self) -> int:
        """Every larger magnitude is NaN."""
        return (self.exponent_count - 1) << self.mantissa_bits

    def of(self, values: Array) -> Array:
        return values.reshape(-1).view(self.unsigned)

    def magnitudes(self, bits: Array) -> Array:
        return bits & (self.sign - 1)

    def exponents(self, bits: Array) -> Array:
        return (self.magnitudes(bits) >> self.mantissa_bits).astype(np.intp)

    def decode(self, bits: Array) -> Array:
        """As float64."""
        if self == BFLOAT16:
            return widen((bits.astype(np.uint32) << 16).view(np.float32))
        return widen(bits.view(f"f{self.width // 8}"))

    def encode(self, value: float) -> int:
        """The bits of the nearest finite value."""
        wide = np.array([value], FLOAT64)
        if self == BFLOAT16:
            bits = (int(cast(wide, np.dtype("f4")).view("u4")[0]) + (1 << 15)) >> 16
        else:
            bits = int(self.of(cast(wide, np.dtype(f"f{self.width // 8}")))[0])
        return (bits & self.sign) | min(bits & (self.sign - 1), self.infinity - 1)


FLOAT16, BFLOAT16 = FloatBits(5, 10), FloatBits(8, 7)
FLOAT_BITS = {"float64": FloatBits(11, 52), "float32": FloatBits(8, 23), "float16": FLOAT16, "bfloat16": BFLOAT16}

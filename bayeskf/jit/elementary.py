"""Emit exp and log of a vector as arithmetic, since the C library takes one number at a time.

Each is within three units in the last place of the true value.
"""

import math

from llvmlite import ir

from bayeskf.jit.emitting import Builder, Value, call

# log 2 in two parts, of which the first times an exponent is exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_FRACTION_BITS, _BIAS = 52, 1023
# Adding this rounds a number, and leaves the whole number in the sum's last bits.
_ROUNDING = 1.5 * 2**_FRACTION_BITS
_OF_EXP = [1 / math.factorial(n) for n in range(1, 14)]  # (exp(r) - 1) / r, for |r| < 0.35
_OF_LOG = [2 / n for n in range(3, 23, 2)]  # (2 atanh(s) - 2 s) / s^3 in s^2, for |s| < 0.18
_SMALLEST, _LIFT = 2.0**-1022, 54  # numbers under the first have fewer digits


class _Emitter:
    """Takes Python's numbers wherever it takes vectors of one type."""

    def __init__(self, builder: Builder, kind: ir.VectorType) -> None:
        self.builder, self.floats = builder, kind
        self.integers = ir.VectorType(ir.IntType(64), kind.count)

    def each(self, x: Value | float) -> Value:
        kind = self.integers if isinstance(x, int) else self.floats
        return x if isinstance(x, ir.Value) else kind([x] * kind.count)

    def __call__(self, instruction: str, *values: Value | float) -> Value:
        return getattr(self.builder, instruction)(*map(self.each, values))

    def bits(self, x: Value | float) -> Value:
        return self.builder.bitcast(self.each(x), self.integers)

    def number(self, bits: Value) -> Value:
        return self.builder.bitcast(bits, self.floats)

    def fma(self, *values: Value | float) -> Value:
        return call(self.builder, "fmuladd", *map(self.each, values))

    def choose(self, x: Value, sign: str, bound: float, *values: Value | float) -> Value:
        return self("select", self.builder.fcmp_ordered(sign, x, self.each(bound)), *values)

    def polynomial(self, terms: list, x: Value) -> Value:
        while len(terms) > 1:  # by pairs, so that the products do not wait on each other
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [self.fma(b, x, a) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
            x = self("fmul", x, x)
        return terms[0]


def exp(builder: Builder, x: Value) -> Value:
    """exp(x) = 2^k exp(r). It is taken as zero below -708, and as infinite above 709."""
    emit = _Emitter(builder, x.type)
    rounded = emit.fma(x, 1 / math.log(2), _ROUNDING)
    k = emit("fsub", rounded, _ROUNDING)
    r = emit.fma(k, -_LOG_2_TAIL, emit.fma(k, -_LOG_2_HEAD, x))
    power = emit("shl", emit("add", emit.bits(rounded), _BIAS), _FRACTION_BITS)
    result = emit("fmul", emit.fma(emit.polynomial(_OF_EXP, r), r, 1.0), emit.number(power))
    return emit.choose(x, ">", 709.0, math.inf, emit.choose(x, "<", -708.0, 0.0, result))


def log(builder: Builder, x: Value) -> Value:
    """log(2^k f) = k log 2 + 2 atanh((f - 1) / (f + 1)), for f within a factor of sqrt(2) of 1."""
    emit = _Emitter(builder, x.type)
    bits = emit.bits(emit.choose(x, "<", _SMALLEST, emit("fmul", x, 2.0**_LIFT), x))
    shifted = emit("add", bits, emit("sub", emit.bits(1.0), emit.bits(math.sqrt(0.5))))
    biased = emit("lshr", shifted, _FRACTION_BITS)
    f = emit.number(emit("sub", bits, emit("shl", emit("sub", biased, _BIAS), _FRACTION_BITS)))
    offset = emit.choose(x, "<", _SMALLEST, _ROUNDING + _BIAS + _LIFT, _ROUNDING + _BIAS)
    k = emit("fsub", emit.number(emit("add", biased, emit.bits(_ROUNDING))), offset)
    s = emit("fdiv", emit("fsub", f, 1.0), emit("fadd", f, 1.0))
    square = emit("fmul", s, s)
    rest = emit("fmul", s, emit.fma(emit.polynomial(_OF_LOG, square), square, 2.0))
    result = emit.choose(
        x, "<", math.inf, emit.fma(k, _LOG_2_HEAD, emit.fma(k, _LOG_2_TAIL, rest)), x
    )
    return emit.choose(x, ">", 0.0, result, emit.choose(x, "==", 0.0, -math.inf, math.nan))


def log1p(builder: Builder, x: Value) -> Value:
    """log(1 + x) = log(u) + (x - (u - 1)) / u, where u is the rounded sum."""
    emit = _Emitter(builder, x.type)
    u = emit("fadd", x, 1.0)
    lost = emit("fdiv", emit("fsub", x, emit("fsub", u, 1.0)), u)
    return emit("fadd", log(builder, u), emit.choose(lost, "<", 1.0, lost, 0.0))


def sqrt(builder: Builder, x: Value) -> Value:
    """The processor has this one."""
    return call(builder, "sqrt", x)

"""Run a flat list of array instructions, and its reverse-mode gradient.

The path from parameters to a kernel's tables is a few hundred small operations. One interpreter,
compiled once, runs it for every model, so a new model or prior has nothing to compile.

Every number has a register. An instruction writes ``n`` adjacent registers from ``out`` on. It
reads ``n`` from ``a`` on, and as many from ``b`` on, or ``b`` alone if ``step`` is 0.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.jit.arrays import empty, zeros
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array

# SUM adds groups of b registers, which are listed in the tape's summands from a on. MASK gives the
# first operand where the second is not zero, and zero elsewhere.
SUM, ADD, MULTIPLY, MASK = range(4)
POWER, MAXIMUM, LESS, LESS_OR_EQUAL, EQUAL = range(4, 9)
EXP, LOG, EXPM1, LOG1P, SQRT, RECIPROCAL, SIN, COS, TANH, ARCTAN, ABS, SIGN = range(9, 21)
SOFTPLUS, SIGMOID, LOG_GAMMA, ERF, ERFC, ERFCX, LOG1MEXP = range(21, 28)
_ERF_SLOPE = 2 / math.sqrt(math.pi)


class Tape(NamedTuple):
    """A program whose last instruction writes the outputs, to the last registers."""

    instructions: Array  # (count, 6): operation, n, out, a, b, step
    summands: Array
    initial: Array  # the first registers: room for the inputs, and then the constants


@inlined
def register_count(tape: Tape) -> int:
    """Return how many registers the tape needs."""
    last = len(tape.instructions) - 1
    return tape.instructions[last, 1] + tape.instructions[last, 2]


@helper
def _digamma(x: float) -> float:
    total = 0.0
    if x < 0.0:  # the reflection formula
        total, x = -math.pi / math.tan(math.pi * x), 1.0 - x
    while x < 12.0:
        total, x = total - 1.0 / x, x + 1.0
    w = 1.0 / (x * x)
    series = w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    return total + math.log(x) - 0.5 / x - series


@inlined
def _function(operation: int, x: float) -> tuple[float, float]:
    """Return a function of one number, and its slope."""
    if operation == EXP:
        y = math.exp(x)
        return y, y
    if operation == EXPM1:
        y = math.expm1(x)
        return y, y + 1.0 if x > -10.0 else math.exp(x)
    if operation == RECIPROCAL:
        return 1.0 / x, -1.0 / (x * x)
    if operation == LOG:
        return math.log(x), 1.0 / x
    if operation == LOG1P:
        return math.log1p(x), 1.0 / (1.0 + x)
    if operation == SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x)
    if operation == SIN:
        return math.sin(x), math.cos(x)
    if operation == COS:
        return math.cos(x), -math.sin(x)
    if operation == TANH:
        y = math.tanh(x)
        return y, 1.0 - y * y
    if operation == ARCTAN:
        return math.atan(x), 1.0 / (1.0 + x * x)
    if operation == ABS:
        return abs(x), 1.0 * (x > 0.0) - 1.0 * (x < 0.0)
    if operation == SIGN:
        return 1.0 if x > 0.0 else -1.0 if x < 0.0 else x, 0.0
    if operation <= SIGMOID:
        small = math.exp(-abs(x))
        share = (1.0 if x > 0.0 else small) / (1.0 + small)
        if operation == SOFTPLUS:
            return (x if x > 0.0 else 0.0) + math.log1p(small), share
        return share, small / ((1.0 + small) * (1.0 + small))
    if operation == LOG_GAMMA:
        return math.lgamma(x), _digamma(x)
    if operation == ERF:
        return math.erf(x), _ERF_SLOPE * math.exp(-x * x)
    if operation == ERFC:
        return math.erfc(x), -_ERF_SLOPE * math.exp(-x * x)
    if operation == ERFCX:
        w = 0.5 / (x * x)
        tail = 0.5 * _ERF_SLOPE / x * (1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w))))
        y = tail if x > 25.0 else math.exp(x * x) * math.erfc(x)
        return y, 2.0 * x * y - _ERF_SLOPE
    y = math.log(-math.expm1(x)) if x > -10.0 else math.log1p(-math.exp(x))
    return y, -1.0 / math.expm1(-x)


@helper
def _function_of_two(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """Return a function of two numbers, and its slope in each."""
    if operation == POWER:
        power = x**y
        return power, y * x ** (y - 1.0) if y else 0.0, power * math.log(x) if x else 0.0
    if operation == MAXIMUM:
        return (x, 1.0, 0.0) if x >= y or math.isnan(x) else (y, 0.0, 1.0)
    holds = x < y if operation == LESS else x <= y if operation == LESS_OR_EQUAL else x == y
    return 1.0 * holds, 0.0, 0.0


@inlined
def _instruction(tape: Tape, line: int) -> tuple:
    """Return its fields. They are unsigned, so that loops need not allow for negative indices."""
    row = tape.instructions[line]
    return row[0], np.uintp(row[1]), np.uintp(row[2]), np.uintp(row[3]), np.uintp(row[4]), row[5]


@helper
def forward(tape: Tape, inputs: Array, r: Array, slopes: Array) -> None:
    """Fill the registers r, and the slopes of the functions of one number."""
    for k in range(len(tape.initial)):
        r[k] = inputs[k] if k < len(inputs) else tape.initial[k]
    for line in range(len(tape.instructions)):
        operation, n, out, a, b, step = _instruction(tape, line)
        if operation == SUM:
            for k in range(n):
                total = 0.0
                for j in range(b):
                    total += r[np.uintp(tape.summands[a + k * b + j])]
                r[out + k] = total
        elif operation >= EXP:
            for k in range(n):
                r[out + k], slopes[out + k] = _function(operation, r[a + k])
        elif operation >= POWER:
            for k in range(n):
                r[out + k] = _function_of_two(operation, r[a + k], r[b + k if step else b])[0]
        elif step:
            for k in range(n):
                r[out + k] = _combined(operation, r[a + k], r[b + k])
        else:
            y = r[b]
            for k in range(n):
                r[out + k] = _combined(operation, r[a + k], y)


@inlined
def _combined(operation: int, x: float, y: float) -> float:
    return x + y if operation == ADD else x * y if operation == MULTIPLY else x if y else 0.0


@inlined
def _chained(adjoint: float, slope: float) -> float:
    """Return the product, which is zero for a value that is not used, even if that is NaN."""
    return adjoint * slope if adjoint else 0.0


@helper
def reverse(tape: Tape, r: Array, slopes: Array, d: Array) -> None:
    """Carry derivatives d from the outputs' registers back to all the others, which begin at 0."""
    for line in range(len(tape.instructions) - 1, -1, -1):
        operation, n, out, a, b, step = _instruction(tape, line)
        if operation == SUM:
            for k in range(n):
                for j in range(b):
                    d[np.uintp(tape.summands[a + k * b + j])] += d[out + k]
        elif operation >= EXP:
            for k in range(n if operation != SIGN else np.uintp(0)):
                d[a + k] += _chained(d[out + k], slopes[out + k])
        elif operation >= POWER:
            for k in range(n if operation < LESS else np.uintp(0)):
                other = b + k if step else b
                _, first, second = _function_of_two(operation, r[a + k], r[other])
                d[a + k] += _chained(d[out + k], first)
                d[other] += _chained(d[out + k], second)
        elif step:
            for k in range(n):
                d[a + k] += _chained(d[out + k], _slope(operation, r[b + k]))
            for k in range(n if operation != MASK else np.uintp(0)):
                d[b + k] += _chained(d[out + k], _slope(operation, r[a + k]))
        else:
            slope, total = _slope(operation, r[b]), 0.0
            for k in range(n):
                d[a + k] += _chained(d[out + k], slope)
            if operation != MASK and b >= np.uintp(len(tape.initial)):
                for k in range(n):
                    total += _chained(d[out + k], _slope(operation, r[a + k]))
                d[b] += total


@inlined
def _slope(operation: int, other: float) -> float:
    return 1.0 if operation == ADD else other if operation == MULTIPLY else 1.0 * (other != 0.0)


def value_and_gradient(
    tape: Tape, inputs: Array, weights: Array, outputs: Array, gradient: Array
) -> None:
    """Write the outputs, and the gradient of their weighted sum."""
    count = register_count(tape)
    r, slopes, d, first = empty(count), empty(count), zeros(count), count - len(outputs)
    forward(tape, inputs, r, slopes)
    for k in range(len(outputs)):
        outputs[k], d[first + k] = r[first + k], weights[k]
    reverse(tape, r, slopes, d)
    for k in range(len(gradient)):
        gradient[k] = d[k]


def over_draws(tape: Tape, inputs: Array, outputs: Array) -> None:
    """Write the outputs for each row of inputs."""
    count = register_count(tape)
    r, slopes, first = empty(count), empty(count), count - outputs.shape[1]
    for draw in range(len(inputs)):
        forward(tape, inputs[draw], r, slopes)
        for k in range(outputs.shape[1]):
            outputs[draw, k] = r[first + k]

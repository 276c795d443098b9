"""Record arithmetic on arrays as a `Tape`."""

import math
from collections.abc import Hashable, Sequence
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from bayeskf.jit.tape import ADD, EQUAL, MASK, MULTIPLY, RECIPROCAL, SUM, Tape

# Results are numbered from here until the tape is finished, and then they follow the constants.
_RESULTS = 2**40

Index = np.ndarray | tuple[int | slice | EllipsisType | None, ...]


class NotRecordableError(Exception):
    """The graph has something that a tape cannot hold. It needs PyTensor's own back ends."""


class Recorded:
    """An array whose values are not known yet, held as the numbers of their registers."""

    __array_ufunc__ = None  # so that NumPy leaves the arithmetic to this class

    def __init__(self, recorder: "Recorder", registers: ArrayLike) -> None:
        self.recorder, self.registers = recorder, np.asarray(registers, np.int64)

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.registers.shape

    def __getitem__(self, index: Index) -> "Recorded":
        return Recorded(self.recorder, self.registers[index])

    def __add__(self, other: "Operand") -> "Recorded":
        return self.recorder.combine(ADD, self, other)

    def __mul__(self, other: "Operand") -> "Recorded":
        return self.recorder.combine(MULTIPLY, self, other)

    def __neg__(self) -> "Recorded":
        return self * -1.0

    def __sub__(self, other: "Operand") -> "Recorded":
        return self + -1.0 * other

    def __rsub__(self, other: "Operand") -> "Recorded":
        return -self + other

    def __truediv__(self, other: "Operand") -> "Recorded":
        return self * (np.float64(1) / other)

    def __rtruediv__(self, other: "Operand") -> "Recorded":
        return self.recorder.apply(RECIPROCAL, self) * other

    __radd__, __rmul__ = __add__, __mul__


# Registers, or numbers that are known.
Operand = Recorded | np.ndarray | float


class Recorder:
    """Collects the instructions that follow from one flat vector of ``inputs``."""

    def __init__(self, size: int) -> None:
        self._initial, self._constants = [np.zeros(size)], size
        self._instructions: list[tuple[int, ...]] = []
        self._groups: dict[int, np.ndarray] = {}  # what each SUM reads, by its position
        self._known: dict[Hashable, int] = {}
        self._results = _RESULTS
        # A copy, so that the interpreter can skip the derivatives of all the initial registers.
        self.inputs = self.total(Recorded(self, np.arange(size)[:, None]))

    def registers_of(self, x: Operand) -> np.ndarray:
        """Return the registers of a recorded array, or of a constant one."""
        if isinstance(x, Recorded):
            return x.registers
        x = np.asarray(x, float)
        values = x.flatten()
        bits = values.view(np.int64)  # which tell 0 from -0
        values = values[:1] if np.all(bits == bits[:1]) else values
        if (key := values.tobytes()) not in self._known:
            self._known[key] = self._constants
            self._constants += len(values)
            self._initial.append(values)
        offsets = np.arange(x.size) if len(values) > 1 else np.zeros(x.size, np.int64)
        return (self._known[key] + offsets).reshape(x.shape)

    def apply(self, operation: int, x: Operand) -> Recorded:
        """Return a function of each entry."""
        registers = self.registers_of(x)
        return self._emit(operation, registers, registers.reshape(-1)[:1])

    def combine(self, operation: int, x: Operand, y: Operand) -> Recorded:
        """Return a function of each pair of entries, with NumPy's broadcasting."""
        a, b = np.broadcast_arrays(self.registers_of(x), self.registers_of(y))
        if operation in (ADD, MULTIPLY):
            neutral = 0 if operation == ADD else 1
            if isinstance(x, Recorded) and not isinstance(y, Recorded) and np.all(y == neutral):
                return Recorded(self, a)
            if _repeats(a):
                a, b = b, a
        return self._emit(operation, a, b)

    def select(self, condition: Operand, x: Operand, y: Operand) -> Recorded:
        """Return x where the condition is not zero, and y elsewhere."""
        if not isinstance(condition, Recorded):
            return Recorded(self, np.where(condition, self.registers_of(x), self.registers_of(y)))
        otherwise = self.combine(EQUAL, condition, 0.0)
        return self.combine(MASK, x, condition) + self.combine(MASK, y, otherwise)

    def total(self, x: Recorded) -> Recorded:
        """Return the sum over the last axis."""
        *shape, width = x.shape
        if (key := (x.shape, x.registers.tobytes())) not in self._known:
            self._groups[len(self._instructions)] = x.registers.reshape(-1)
            self._known[key] = self._append(SUM, math.prod(shape), 0, width, 0)
        return Recorded(self, self._known[key] + np.arange(math.prod(shape)).reshape(shape))

    def _emit(self, operation: int, a: np.ndarray, b: np.ndarray) -> Recorded:
        if not a.size:
            return Recorded(self, a)
        step = int(not _repeats(b))
        n = a.size if step or not _repeats(a) else 1
        first = self._adjacent(a.reshape(-1)[:n])
        second = self._adjacent(b.reshape(-1)) if step else int(b.flat[0])
        if (key := (operation, n, first, second, step)) not in self._known:
            self._known[key] = self._append(*key)
        return Recorded(self, (self._known[key] + np.arange(a.size) % n).reshape(a.shape))

    def _adjacent(self, registers: np.ndarray) -> int:
        """Return where these values stand in a row, copying them if they do not yet."""
        if len(registers) > 1 and np.any(np.diff(registers) != 1):
            registers = self.total(Recorded(self, registers[:, None])).registers
        return int(registers[0])

    def _append(self, operation: int, n: int, a: int, b: int, step: int) -> int:
        self._instructions.append((operation, n, self._results, a, b, step))
        self._results += n
        return self._results - n

    def finish(self, outputs: Sequence[Operand]) -> Tape:
        """Return the tape that writes these arrays one after another, without what they ignore."""
        flat = np.concatenate([self.registers_of(x).reshape(-1) for x in outputs])
        self._groups[len(self._instructions)] = flat
        self._append(SUM, len(flat), 0, 1, 0)
        table = np.array(self._instructions, np.int64)
        starts, needed = table[:, 2].copy(), np.zeros(len(table), bool)
        # An operand may span the results of several instructions, which then all stay, together.
        writer, needed[-1] = np.repeat(np.arange(len(table)), table[:, 1]), True
        for line in range(len(table) - 1, -1, -1):
            if needed[line]:
                read = self._read_by(line)
                earlier = (read >= _RESULTS) & (read < starts[line])
                # The interpreter checks no bounds.
                if not np.all(earlier | ((read >= 0) & (read < self._constants))):
                    raise NotRecordableError("an instruction reads a register that is not written")
                needed[writer[read[read >= _RESULTS] - _RESULTS]] = True
        lengths = table[:, 1] * needed
        shifts = (self._constants + np.cumsum(lengths) - lengths - starts)[writer]

        def placed(registers: np.ndarray) -> np.ndarray:
            late = registers >= _RESULTS
            return registers + late * shifts[late * (registers - _RESULTS)]

        groups = [registers for line, registers in self._groups.items() if needed[line]]
        table = table[needed]
        table[:, 2:5] = placed(table[:, 2:5])
        table[table[:, 0] == SUM, 3] = np.cumsum([0, *map(len, groups)])[:-1]
        return Tape(table, placed(np.concatenate(groups)), np.concatenate(self._initial))

    def _read_by(self, line: int) -> np.ndarray:
        if line in self._groups:
            return self._groups[line]
        _, n, _, a, b, step = self._instructions[line]
        return np.concatenate([np.arange(a, a + n), np.arange(b, b + (n if step else 1))])


def _repeats(registers: np.ndarray) -> bool:
    return registers.size < 2 or bool(registers.min() == registers.max())

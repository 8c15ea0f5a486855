"""A backend that computes nothing, and records a network for the C decoder.

Weights are given as `Constant`s, and what depends on them alone is computed at once. What depends
on a file is a `Value`. Shapes are checked here, since the C code trusts them.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# The rows and columns that an input claims to have. Only differences from it are recorded.
_NOMINAL_SIDE = 64
# These three are explained in native/program.h.
Step = enum.Enum("Step", "ADD SUBTRACT MULTIPLY DIVIDE MINIMUM MAXIMUM LOOK_UP ABSOLUTE SOFTSIGN "
                 "FLOOR", start=0)
Layer = enum.Enum("Layer", "READ TABLE COPY CONCAT CONV LOCAL_MEAN DEPTH_TO_SPACE SPACE_TO_DEPTH",
                  start=0)
Source = enum.Enum("Source", "ZEROS SYMBOLS SUMMARY STATE BLOCKS", start=0)
COMMUTATIVE = (Step.ADD, Step.MULTIPLY, Step.MINIMUM, Step.MAXIMUM)
CENTRE = (4,)


class Constant(np.ndarray):
  """A weight whose backend is this one."""


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
  """The result of a layer or a step. Its fields are those of a `Layer` in native/program.h."""

  kind: Layer | Step
  inputs: tuple["Value", ...]
  channels: int
  scale: int
  extra: int
  size: int = 1
  shift: int = 0
  first_channel: int = 0
  source: Source = Source.ZEROS
  taps: tuple[int, ...] = ()
  data: np.ndarray | None = None

  # NumPy then leaves `array * value` to this class.
  __array_ufunc__ = None

  @property
  def shape(self) -> tuple[int, int, int, int]:
    side = self.scale * _NOMINAL_SIDE + self.extra
    return 1, side, side, self.channels

  def then(self, kind: Layer | Step, *others: "Value", **fields: Any) -> "Value":
    """A value that is computed from this one. It has the same shape, unless `fields` differ."""
    own: dict[str, Any] = {"channels": self.channels, "scale": self.scale, "extra": self.extra}
    return Value(kind, (self, *others), **own | fields)

  def __add__(self, other: Any) -> "Value":
    return _combine(Step.ADD, self, other)

  def __sub__(self, other: Any) -> "Value":
    return _combine(Step.SUBTRACT, self, other)

  def __mul__(self, other: Any) -> "Value":
    return _combine(Step.MULTIPLY, self, other)

  __radd__, __rmul__ = __add__, __mul__

  def __truediv__(self, other: Any) -> "Value":
    return _combine(Step.DIVIDE, self, other)

  def __rtruediv__(self, number: float) -> "Value":
    return _combine(Step.DIVIDE, np.full(self.channels, number), self)

  def __floordiv__(self, other: Any) -> "Value":
    return floor(self / other)

  def __matmul__(self, matrix: np.ndarray) -> "Value":
    return conv(self, matrix[None, None])

  def __getitem__(self, key: tuple[Any, slice]) -> "Value":
    """Only `[..., start:stop]`."""
    start, stop, step = key[1].indices(self.channels)
    _check(key[0] is ... and step == 1)
    return self if stop - start == self.channels else self.then(
        Layer.COPY, channels=stop - start, first_channel=start)


def read(source: Source, channels: int, taps: tuple[int, ...] = CENTRE, stride: int = 1) -> Value:
  """An input: the `channels` of each of these taps of a 3x3 square, end to end."""
  return Value(Layer.READ, (), channels * len(taps), 1, 0, stride, source=source, taps=taps)


def table(rows: Any) -> Value:
  """The row of `[levels, channels]` for the file's rate index. A single row serves all."""
  data = np.array(rows, np.float64, ndmin=2)
  _check(data.ndim == 2 and data.size > 0)
  return Value(Layer.TABLE, (), data.shape[1], 0, 1, data=data)


def _check(condition: bool) -> None:
  if not condition:
    raise ValueError("a layer's shapes do not match")


def _combine(step: Step, *operands: Any) -> Value:
  """The second operand may be uniform, and then may have a single channel."""
  a, b = (x if isinstance(x, Value) else table(x) for x in operands)
  if step in COMMUTATIVE and (b.scale, b.channels) > (a.scale, a.channels):
    a, b = b, a
  _check(a.shape == b.shape if b.scale else b.channels in (1, a.channels))
  return a.then(step, b)


minimum, maximum, add_bias = (functools.partial(_combine, step)
                              for step in (Step.MINIMUM, Step.MAXIMUM, Step.ADD))
transpose, cumsum, tile = np.transpose, np.cumsum, np.tile


def absolute(x: Value) -> Value:
  return x.then(Step.ABSOLUTE)


def softsign(x: Value) -> Value:
  return x.then(Step.SOFTSIGN)


def floor(x: Value) -> Value:
  return x.then(Step.FLOOR)


def relu(x: Value) -> Value:
  return maximum(x, 0)


def clip(x: Any, lowest: float, highest: float) -> Any:
  return minimum(maximum(x, lowest), highest) if isinstance(x, Value) else x.clip(lowest, highest)


def cast(x: Any, dtype: str) -> Any:
  """All values of a network have one type, and the exact ones cast only integers."""
  return x if isinstance(x, Value) else np.asarray(x, dtype).view(Constant)


def shape(x: Value) -> tuple[int, ...]:
  return x.shape


def reshape(x: Any, sizes: Sequence[int]) -> Any:
  if not isinstance(x, Value):
    return x.reshape(sizes)
  _check(sizes[-1] == x.channels)
  return x


def gather(x: np.ndarray, indexes: Any) -> Any:
  if not isinstance(indexes, Value):
    return x.take(indexes, 0)
  _check(x.ndim == 1)
  return indexes.then(Step.LOOK_UP, table(x))


def split(x: Value, sizes: Sequence[int]) -> list[Value]:
  ends = [0, *itertools.accumulate(sizes)]
  _check(min(sizes) >= 0 and ends[-1] == x.channels)
  return [x[..., start:stop] for start, stop in itertools.pairwise(ends)]


def concat(pair: Sequence[Value], axis: int) -> Value:
  a, b = pair
  _check(axis == -1 and a.scale > 0 and a.shape[:3] == b.shape[:3])
  return a.then(Layer.CONCAT, b, channels=a.channels + b.channels)


def crop(x: Value, start: int, rows: int, columns: int) -> Value:
  _check(rows == columns)
  return x.then(Layer.COPY, shift=start, extra=x.extra + rows - x.shape[1])


def pad(x: Value, widths: Sequence[Sequence[int]]) -> Value:
  _, (before, after), across, _ = widths
  _check([before, after] == across)
  return x.then(Layer.COPY, shift=-before, extra=x.extra + before + after)


def space_to_depth(x: Value, factor: int) -> Value:
  _check(factor <= 16 and x.scale % factor == x.extra % factor == 0)
  return x.then(Layer.SPACE_TO_DEPTH, size=factor, channels=x.channels * factor ** 2,
                scale=x.scale // factor, extra=x.extra // factor)


def depth_to_space(x: Value, factor: int) -> Value:
  _check(factor > 0 and x.channels % factor ** 2 == 0)
  return x.then(Layer.DEPTH_TO_SPACE, size=factor, channels=x.channels // factor ** 2,
                scale=x.scale * factor, extra=x.extra * factor)


def local_mean(x: Value) -> Value:
  return x.then(Layer.LOCAL_MEAN, size=3, shift=-1)


def conv(x: Value, kernel: np.ndarray, padding: str = "SAME") -> Value:
  size, _, _, outputs = kernel.shape
  _check(size in (1, 3) and kernel.shape[1:3] == (size, x.channels) and x.scale > 0)
  margin = size // 2 if padding == "SAME" else 0
  return x.then(Layer.CONV, size=size, shift=-margin, data=kernel, channels=outputs,
                extra=x.extra + 2 * margin - (size - 1))


exact_conv = conv


def by_position(function: Callable[..., Value], *inputs: Value) -> Value:
  return function(*inputs)

"""The order in which a group's positions are coded, and what each sees of its neighbours.

    0 2 0 2      one scale        0 4 2 4      two scales: the first pass
    2 1 2 1                       4 3 4 3      is itself cut into three
    0 2 0 2                       2 4 1 4
    2 1 2 1                       4 3 4 3

An odd pass sees its four diagonal neighbours, and an even one the other four. Training and
the search know all symbols, and take all passes at once. A decoder takes one at a time.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from tfc_inference.networks import arithmetic, backends
from tfc_inference.networks.backends import Array

_CELL = np.array([[0, 2], [2, 1]], np.int32)
# Of a 3x3 kernel, in raster order.
_DIAGONAL_TAPS, _STRAIGHT_TAPS = (0, 2, 6, 8), (1, 3, 5, 7)
# So many positions keep a layer's values in the processor's cache.
_PIECE = 1024


class Places(Protocol):
  """The positions for which a network is evaluated."""

  def pick(self, x: Array) -> Array:
    """Their own values."""

  def from_earlier(self, ops: Any, layers: Sequence[arithmetic.Conv], x: Array,
                   are_symbols: bool = False) -> Array:
    """What they learn from earlier passes, with a layer for each scale, the finest first."""


class _Everywhere:
  """Masks hide later passes from earlier ones."""

  def pick(self, x: Array) -> Array:
    return x

  def from_earlier(self, ops: arithmetic.Arithmetic, layers: Sequence[arithmetic.Conv],
                   x: Array, are_symbols: bool = False) -> Array:
    backend, x = ops.backend, ops.number(x) if are_symbols else x
    _, rows, columns, _ = backend.shape(x)
    own = _numbers(backend, rows, columns, 1)[None, ..., None]
    result = ops.conv(layers[0], x * backend.cast(own < 2, x.dtype))
    result *= backend.cast(own > 0, result.dtype)
    if len(layers) > 1:
      coarse = self.from_earlier(ops, layers[1:], x[:, ::2, ::2])
      spread = backend.pad(coarse, [[0, 0]] * 3 + [[0, 3 * coarse.shape[-1]]])
      result += backend.crop(backend.depth_to_space(spread, 2), 0, rows, columns)
    return result


EVERYWHERE = _Everywhere()


@dataclasses.dataclass(frozen=True)
class Pass:
  """Some positions of one pass. Values are `[positions, channels]`, theirs and the whole's.

  Attributes:
    number: As in the diagram.
    rows: Of the whole.
    columns: Of the whole.
    where: The positions' places in the whole, in raster order.
  """

  number: int
  rows: Array
  columns: Array
  where: Array

  def pieces(self) -> list["Pass"]:
    if not backends.of(self.where).is_eager():
      return [self]
    return [dataclasses.replace(self, where=self.where[start:start + _PIECE])
            for start in range(0, max(len(self.where), 1), _PIECE)]

  def pick(self, x: Array) -> Array:
    return backends.of(self.where).gather(x, self.where)

  def put(self, x: Array, values: Array) -> Array:
    return backends.of(self.where).scatter(x, self.where, values)

  def from_earlier(self, ops: arithmetic.Integers, layers: Sequence[arithmetic.Conv],
                   x: Array, are_symbols: bool = False) -> Array:
    backend = ops.backend
    if not self.number:
      return backend.zeros([*backend.shape(self.where), layers[0].outputs], "float64")
    scale = len(layers) - (self.number + 1) // 2
    taps = _DIAGONAL_TAPS if self.number % 2 else _STRAIGHT_TAPS
    stride = 2 ** scale

    def neighbours(own: Array, length: Array, offsets: Sequence[int]) -> Array:
      last = (length - 1) // stride * stride
      moved = own[:, None] + stride * (np.array(offsets, np.int32) - 1)
      return last - backend.absolute(last - backend.absolute(moved))

    rows = neighbours(self.where // self.columns, self.rows, [tap // 3 for tap in taps])
    columns = neighbours(self.where % self.columns, self.columns, [tap % 3 for tap in taps])
    # Converting the whole for each piece would take quadratic time.
    near = backend.gather(x, rows * self.columns + columns)
    return ops.conv_of_taps(layers[scale], taps, ops.number(near) if are_symbols else near)


def in_order(backend: backends.Backend, rows: Array, columns: Array, scales: int) -> Iterator[Pass]:
  numbers = _numbers(backend, rows, columns, scales)
  for number in range(1 + 2 * scales):
    yield Pass(number, rows, columns, backend.nonzero(numbers == number))


def _numbers(backend: backends.Backend, rows: Array, columns: Array, scales: int) -> Array:
  """The pass of each position, as int32 `[rows, columns]`."""
  cell = np.zeros([1, 1], np.int32)
  for scale in range(scales):
    finer = np.tile(_CELL + 2 * scale, cell.shape)
    finer[::2, ::2] = cell
    cell = finer
  counts = [(length + (len(cell) - 1)) // len(cell) for length in (rows, columns)]
  return backend.tile(cell, counts)[:rows, :columns]

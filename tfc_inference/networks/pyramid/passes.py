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
import tensorflow as tf

from tfc_inference.networks import arithmetic

_CELL = np.array([[0, 2], [2, 1]], np.int32)
# Of a 3x3 kernel, in raster order.
_DIAGONAL_TAPS, _STRAIGHT_TAPS = (0, 2, 6, 8), (1, 3, 5, 7)
# So many positions keep a layer's values in the processor's cache.
_PIECE = 2048


class Places(Protocol):
  """The positions for which a network is evaluated."""

  def pick(self, x: tf.Tensor) -> tf.Tensor:
    """Their own values."""

  def from_earlier(self, ops: Any, layers: Sequence[arithmetic.Conv], x: tf.Tensor) -> tf.Tensor:
    """What they learn from earlier passes, with a layer for each scale, the finest first."""


class _Everywhere:
  """Masks hide later passes from earlier ones."""

  def pick(self, x: tf.Tensor) -> tf.Tensor:
    return x

  def from_earlier(self, ops: arithmetic.Arithmetic, layers: Sequence[arithmetic.Conv],
                   x: tf.Tensor) -> tf.Tensor:
    own = _numbers(tf.shape(x)[1:3], 1)[None, ..., None]
    result = ops.conv(layers[0], x * tf.cast(own < 2, x.dtype))
    result *= tf.cast(own > 0, result.dtype)
    if len(layers) > 1:
      coarse = self.from_earlier(ops, layers[1:], x[:, ::2, ::2])
      spread = tf.pad(coarse, [[0, 0]] * 3 + [[0, 3 * coarse.shape[-1]]])
      result += tf.slice(tf.nn.depth_to_space(spread, 2), [0] * 4, tf.shape(result))
    return result


EVERYWHERE = _Everywhere()


@dataclasses.dataclass(frozen=True)
class Pass:
  """Some positions of one pass. Their values are `[positions, channels]`.

  Attributes:
    number: As in the diagram.
    size: The rows and columns of the whole, which is a batch of one.
    where: int32 `[positions, 2]`, in raster order.
  """

  number: int
  size: tf.Tensor
  where: tf.Tensor

  def pieces(self) -> list["Pass"]:
    if not tf.executing_eagerly():
      return [self]
    return [dataclasses.replace(self, where=self.where[start:start + _PIECE])
            for start in range(0, max(len(self.where), 1), _PIECE)]

  def pick(self, x: tf.Tensor) -> tf.Tensor:
    return tf.gather_nd(tf.squeeze(x, 0), self.where)

  def put(self, x: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.tensor_scatter_nd_update(x, tf.pad(self.where, [[0, 0], [1, 0]]), values)

  def from_earlier(self, ops: arithmetic.Integers, layers: Sequence[arithmetic.Conv],
                   x: tf.Tensor) -> tf.Tensor:
    if not self.number:
      return tf.zeros([tf.shape(self.where)[0], layers[0].outputs], x.dtype)
    scale = len(layers) - (self.number + 1) // 2
    taps = _DIAGONAL_TAPS if self.number % 2 else _STRAIGHT_TAPS
    offsets = np.array([divmod(tap, 3) for tap in taps], np.int32) - 1
    stride = 2 ** scale
    last = (self.size - 1) // stride * stride
    reflected = last - tf.abs(last - tf.abs(self.where[:, None] + stride * offsets))
    return ops.conv_of_taps(layers[scale], taps, tf.gather_nd(tf.squeeze(x, 0), reflected))


def in_order(size: tf.Tensor, scales: int) -> Iterator[Pass]:
  numbers = _numbers(size, scales)
  for number in range(1 + 2 * scales):
    yield Pass(number, size, tf.cast(tf.where(tf.equal(numbers, number)), tf.int32))


def _numbers(size: tf.Tensor, scales: int) -> tf.Tensor:
  """The pass of each position, as int32 `[rows, columns]`."""
  cell = np.zeros([1, 1], np.int32)
  for scale in range(scales):
    finer = np.tile(_CELL + 2 * scale, cell.shape)
    finer[::2, ::2] = cell
    cell = finer
  return tf.slice(tf.tile(cell, (size + (len(cell) - 1)) // len(cell)), [0, 0], size)

"""Two ways to evaluate a network that is written once: in floats, or in exact integers.

A network names its weights, and asks an `Arithmetic` to apply them. A *table* has
one row for each rate level, and the arithmetic knows which level is meant.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
import tensorflow as tf

from tfc_inference.networks import fixed_point

# Larger symbols all have this one's magnitude.
_LARGEST_MAGNITUDE = 1023


@dataclasses.dataclass(frozen=True)
class Conv:
  """A correlation that keeps the resolution.

  Attributes:
    name: The weights are `name/kernel` and the table `name/bias`.
    size: 1 or 3.
    inputs: Channels.
    outputs: Channels.
    has_bias: Whether there is such a table.
    relu: Whether negative outputs become zero.
    mirrors: Whether the input goes on past its edges as its reflection, and not as
      zeros. A reflected position keeps its parity.
    shrinks: Whether the output leaves out the positions that would see past the edges.
    is_precise: Whether 16-bit floats are too coarse for it.
  """

  name: str
  size: int
  inputs: int
  outputs: int
  has_bias: bool = False
  relu: bool = False
  mirrors: bool = False
  shrinks: bool = False
  is_precise: bool = False

  @property
  def shape(self) -> tuple[int, int, int, int]:
    return self.size, self.size, self.inputs, self.outputs


class Arithmetic(Protocol):
  """Values are `[batch, rows, columns, channels]`. They may be added and masked freely."""

  def number(self, x: tf.Tensor | float) -> tf.Tensor:
    """A symbol or a constant, as a value."""

  def magnitude(self, symbols: tf.Tensor) -> tf.Tensor:
    """`log(1 + abs(symbols))`."""

  def widen(self, x: tf.Tensor) -> tf.Tensor:
    """A convolution's output, in the type that `number` gives."""

  def row(self, table: str) -> tf.Tensor:
    ...

  def times(self, x: tf.Tensor, table: str) -> tf.Tensor:
    ...

  def conv(self, layer: Conv, x: tf.Tensor) -> tf.Tensor:
    ...


@dataclasses.dataclass(frozen=True)
class Floats:
  """Differentiable, for training and for the search.

  Attributes:
    arrays: Float32 weights by name.
    choose: Takes a table to `[channels]`, or to `[batch, 1, 1, channels]`.
    dtype: What convolutions run in.
  """

  arrays: Mapping[str, tf.Tensor]
  choose: Callable[[tf.Tensor], tf.Tensor]
  dtype: tf.DType = tf.float32

  def number(self, x: tf.Tensor | float) -> tf.Tensor:
    return tf.cast(x, tf.float32)

  widen = number

  @staticmethod
  def magnitude(symbols: tf.Tensor) -> tf.Tensor:
    return tf.math.log(1. + tf.abs(symbols))

  def row(self, table: str) -> tf.Tensor:
    return self.choose(self.arrays[table])

  def times(self, x: tf.Tensor, table: str) -> tf.Tensor:
    return x * self.row(table)

  def conv(self, layer: Conv, x: tf.Tensor) -> tf.Tensor:
    dtype = tf.float32 if layer.is_precise else self.dtype
    x = tf.cast(x, dtype)
    kernel = tf.cast(self.arrays[f"{layer.name}/kernel"], dtype)
    x = (tf.nn.conv2d(_reflected(x), kernel, 1, "VALID") if layer.mirrors
         else tf.nn.conv2d(x, kernel, 1, "VALID" if layer.shrinks else "SAME"))
    if layer.has_bias:
      bias = tf.cast(self.row(f"{layer.name}/bias"), dtype)
      # Only `bias_add` is fused with the convolution.
      x = tf.nn.bias_add(x, bias) if bias.shape.rank == 1 else x + bias
    return tf.nn.relu(x) if layer.relu else x


@dataclasses.dataclass(frozen=True)
class Integers:
  """The same bits on every device: values are float64 integers, as in `fixed_point`.

  Attributes:
    arrays: Integer kernels with their divisors, and `magnitudes` in fixed point.
    choose: Gives the row of integers of the table with this name.
  """

  arrays: Mapping[str, tf.Tensor]
  choose: Callable[[str], tf.Tensor]
  _matrices: dict[object, tf.Tensor] = dataclasses.field(default_factory=dict)

  def number(self, x: tf.Tensor | float) -> tf.Tensor:
    return fixed_point.clip(tf.cast(x, tf.float64) * fixed_point.ONE)

  def widen(self, x: tf.Tensor) -> tf.Tensor:
    return x

  def magnitude(self, symbols: tf.Tensor) -> tf.Tensor:
    places = tf.minimum(tf.abs(tf.cast(symbols, tf.int32)), _LARGEST_MAGNITUDE)
    return tf.gather(tf.cast(self.arrays["magnitudes"], tf.float64), places)

  def row(self, table: str) -> tf.Tensor:
    return self.choose(table)

  def times(self, x: tf.Tensor, table: str) -> tf.Tensor:
    return fixed_point.rescale(fixed_point.clip(x) * self.row(table), fixed_point.ONE)

  def conv(self, layer: Conv, x: tf.Tensor) -> tf.Tensor:
    if layer.size > 1:
      ones = [1] * 4
      x = tf.image.extract_patches(_reflected(x) if layer.mirrors else x, [1, 3, 3, 1], ones,
                                   ones, "VALID" if layer.mirrors else "SAME")
    return self._product(layer, tuple(range(layer.size ** 2)), x)

  def conv_of_taps(self, layer: Conv, taps: tuple[int, ...], x: tf.Tensor) -> tf.Tensor:
    """For `[positions, taps, channels]`, as if the input were zero under all other taps."""
    return self._product(layer, taps, tf.reshape(x, [-1, len(taps) * layer.inputs]))

  def _product(self, layer: Conv, taps: tuple[int, ...], x: tf.Tensor) -> tf.Tensor:
    if (layer, taps) not in self._matrices:
      kernel, divisor = (tf.cast(self.arrays[f"{layer.name}/{part}"], tf.float64)
                         for part in ("kernel", "divisor"))
      kernel = tf.gather(tf.reshape(kernel, [-1, layer.inputs, layer.outputs]), taps)
      # The divisor is a power of two, so dividing first rounds nothing.
      self._matrices[layer, taps] = tf.reshape(kernel / divisor, [-1, layer.outputs])
    x = tf.floor(tf.matmul(fixed_point.clip(x), self._matrices[layer, taps]) + .5)
    if layer.has_bias:
      x += self.row(f"{layer.name}/bias")
    return tf.nn.relu(x) if layer.relu else x


def magnitudes() -> np.ndarray:
  return np.log1p(np.arange(_LARGEST_MAGNITUDE + 1))


def _reflected(x: tf.Tensor) -> tf.Tensor:
  return tf.pad(x, [[0, 0], [1, 1], [1, 1], [0, 0]], "REFLECT")

"""Convolutions that give the same bits on every device.

Values are integers held in float64. Products and sums of such integers are
exact in any order while they stay below 2^53, and `quantize` picks the weights'
precision so that they do for every input. Convolutions are spelled as matrix
products, since a convolution kernel may use Winograd or FFT arithmetic.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

FRACTION_BITS = 14
ONE = 2 ** FRACTION_BITS
# Every activation is clipped to this, which is 4096 as a real number.
LIMIT = 2 ** 26
_EXACT_BELOW = 2 ** 53


@dataclasses.dataclass(frozen=True)
class Layer:
  """`clip(floor((convolve(x, kernel) + bias) / divisor + 1/2))`.

  Attributes:
    kernel: int16 `[size, size, in, out]`, laid out as TFC does.
    bias: int64 `[out]`.
    divisor: An int64 power of two: what 1.0 is in `kernel`.
    stride: 1 or 2.
    transposed: False correlates and downsamples, True convolves and upsamples.
    relu: Whether the clip's lower end is zero.
  """

  kernel: tf.Tensor
  bias: tf.Tensor
  divisor: tf.Tensor
  stride: int
  transposed: bool
  relu: bool


def quantize(kernel: np.ndarray, bias: np.ndarray) -> dict[str, np.ndarray]:
  """The finest 16-bit `kernel`, `bias` and `divisor` that cannot overflow."""
  kernel, bias = kernel.astype(np.float64), bias.astype(np.float64)
  for shift in range(24, -1, -1):
    weights = np.rint(kernel * 2 ** shift)
    offsets = np.rint(bias * 2 ** shift * ONE)
    # The second sum bounds a backward pass through the same kernel.
    gain = max(np.abs(weights).sum((0, 1, 2)).max(),
               np.abs(weights).sum((0, 1, 3)).max())
    worst = gain * LIMIT + np.abs(offsets).max() + 2 ** shift
    if np.abs(weights).max() < 2 ** 15 and worst < _EXACT_BELOW:
      return {"kernel": weights.astype(np.int16),
              "bias": offsets.astype(np.int64),
              "divisor": np.array(2 ** shift, np.int64)}
  raise OverflowError("weights too large for fixed point")


class Convolution:
  """An exact linear convolution with a kernel of integers."""

  def __init__(self, kernel: tf.Tensor, stride: int, transposed: bool):
    kernel = tf.cast(kernel, tf.float64)
    self._stride = stride
    self._upsamples = transposed and stride > 1
    if self._upsamples:
      kernel = sub_pixel_kernel(kernel)
    elif transposed:
      kernel = tf.reverse(kernel, [0, 1])
    self._size = kernel.shape[0]
    self._matrix = tf.reshape(kernel, [-1, kernel.shape[3]])

  def __call__(self, x: tf.Tensor) -> tf.Tensor:
    step = 1 if self._upsamples else self._stride
    radius, rows, columns = self._size // 2, tf.shape(x)[1], tf.shape(x)[2]
    x = tf.pad(x, [[0, 0], [radius, radius], [radius, radius], [0, 0]])
    x = tf.concat([x[:, :, j:j + columns:step] for j in range(self._size)], -1)
    patches = tf.concat([x[:, i:i + rows:step] for i in range(self._size)], -1)
    batch, rows, columns, _ = tf.unstack(tf.shape(patches))
    inputs, outputs = self._matrix.shape
    x = tf.matmul(tf.reshape(patches, [-1, inputs]), self._matrix)
    if not self._upsamples:
      return tf.reshape(x, [batch, rows, columns, outputs])
    x = tf.reshape(x, [batch * rows, columns, 2, outputs // 2])
    return tf.reshape(tf.transpose(x, [0, 2, 1, 3]),
                      [batch, 2 * rows, 2 * columns, outputs // 4])


def sub_pixel_kernel(kernel: tf.Tensor, mirrored: bool = False) -> tf.Tensor:
  """A 5x5 upsampling as a 3x3 correlation with four outputs for each input.

  The upsampling is TFC's, or with `mirrored` that of TensorFlow's "SAME".
  """
  _, _, inputs, outputs = kernel.shape
  kernel = tf.pad(kernel, [[1, 0] if mirrored else [0, 1]] * 2 + [[0, 0]] * 2)
  kernel = tf.reverse(tf.reshape(kernel, [3, 2, 3, 2, inputs, outputs]), [0, 2])
  kernel = tf.transpose(kernel, [0, 2, 4, 1, 3, 5])
  return tf.reshape(kernel, [3, 3, inputs, 4 * outputs])


def rescale(x: tf.Tensor, divisor: tf.Tensor | float) -> tf.Tensor:
  """Divides by a power of two, rounds half up, and clips to `LIMIT`."""
  return clip(tf.floor(x / tf.cast(divisor, tf.float64) + .5))


def clip(x: tf.Tensor) -> tf.Tensor:
  return tf.clip_by_value(x, -LIMIT, LIMIT)


class Network:
  """Layers applied in turn to float64 integers in units of `1 / ONE`."""

  def __init__(self, layers: Sequence[Layer]):
    self.layers = layers
    self._convolutions = [
        Convolution(layer.kernel, layer.stride, layer.transposed)
        for layer in layers]

  def __call__(self, x: tf.Tensor) -> tf.Tensor:
    return self.activations(x)[-1]

  def activations(self, x: tf.Tensor) -> list[tf.Tensor]:
    """The output of every layer."""
    outputs = []
    x = clip(x)
    for layer, convolve in zip(self.layers, self._convolutions, strict=True):
      x = rescale(convolve(x) + tf.cast(layer.bias, tf.float64), layer.divisor)
      if layer.relu:
        x = tf.maximum(x, 0)
      outputs.append(x)
    return outputs


def to_fixed(values: object) -> np.ndarray:
  scaled = np.rint(np.asarray(values, np.float64) * ONE)
  return np.array(np.clip(scaled, -LIMIT, LIMIT), np.int32)


def to_fixed_step(steps: np.ndarray) -> np.ndarray:
  return np.maximum(to_fixed(steps), 1)


def real(fixed: tf.Tensor) -> tf.Tensor:
  return tf.cast(fixed, tf.float32) / ONE

"""Convolutions that give the same bits on every device.

Values are integers held in float64. Products and sums of such integers are
exact in any order while they stay below 2^53, and `quantize` picks the weights'
precision so that they do for every input.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tfc_inference.networks import backends
from tfc_inference.networks.backends import Array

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

  kernel: Array
  bias: Array
  divisor: Array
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

  def __init__(self, kernel: Array, stride: int, transposed: bool):
    self._backend = backend = backends.of(kernel)
    kernel = backend.cast(kernel, "float64")
    self._upsamples = transposed and stride > 1
    self._stride = 1 if self._upsamples else stride
    if self._upsamples:
      kernel = sub_pixel_kernel(kernel)
    elif transposed:
      kernel = backend.reverse(kernel, [0, 1])
    self._kernel = kernel

  def __call__(self, x: Array) -> Array:
    backend, margin = self._backend, [self._kernel.shape[0] // 2] * 2
    x = backend.exact_conv(backend.pad(x, [[0, 0], margin, margin, [0, 0]]), self._kernel,
                           "VALID", self._stride)
    if not self._upsamples:
      return x
    (batch, rows, columns, _), outputs = backend.shape(x), self._kernel.shape[3]
    x = backend.reshape(x, [batch * rows, columns, 2, outputs // 2])
    return backend.reshape(backend.transpose(x, [0, 2, 1, 3]),
                           [batch, 2 * rows, 2 * columns, outputs // 4])


def sub_pixel_kernel(kernel: Array, mirrored: bool = False) -> Array:
  """A 5x5 upsampling as a 3x3 correlation with four outputs for each input.

  The upsampling is TFC's, or with `mirrored` that of TensorFlow's "SAME".
  """
  backend, (_, _, inputs, outputs) = backends.of(kernel), kernel.shape
  kernel = backend.pad(kernel, [[1, 0] if mirrored else [0, 1]] * 2 + [[0, 0]] * 2)
  kernel = backend.reverse(backend.reshape(kernel, [3, 2, 3, 2, inputs, outputs]), [0, 2])
  kernel = backend.transpose(kernel, [0, 2, 4, 1, 3, 5])
  return backend.reshape(kernel, [3, 3, inputs, 4 * outputs])


def rescale(x: Array, divisor: Array | float) -> Array:
  """Divides by a power of two, rounds half up, and clips to `LIMIT`."""
  backend = backends.of(x)
  return clip(backend.floor(x / backend.cast(divisor, "float64") + .5))


def clip(x: Array) -> Array:
  return backends.of(x).clip(x, -LIMIT, LIMIT)


class Network:
  """Layers applied in turn to float64 integers in units of `1 / ONE`."""

  def __init__(self, layers: Sequence[Layer]):
    self.layers = layers
    self._convolutions = [
        Convolution(layer.kernel, layer.stride, layer.transposed)
        for layer in layers]

  def __call__(self, x: Array) -> Array:
    return self.activations(x)[-1]

  def activations(self, x: Array) -> list[Array]:
    """The output of every layer."""
    outputs = []
    x, backend = clip(x), backends.of(x)
    for layer, convolve in zip(self.layers, self._convolutions, strict=True):
      x = rescale(convolve(x) + backend.cast(layer.bias, "float64"), layer.divisor)
      if layer.relu:
        x = backend.maximum(x, 0)
      outputs.append(x)
    return outputs


def to_fixed(values: object) -> np.ndarray:
  scaled = np.rint(np.asarray(values, np.float64) * ONE)
  return np.array(np.clip(scaled, -LIMIT, LIMIT), np.int32)


def to_fixed_step(steps: np.ndarray) -> np.ndarray:
  return np.maximum(to_fixed(steps), 1)


def real(fixed: Array) -> Array:
  return backends.of(fixed).cast(fixed, "float32") / np.float32(ONE)

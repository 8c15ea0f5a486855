"""Convolution stacks as plain tensors, equal to TFC's layers but faster.

TFC pads a strided convolution by (2, 1) where TensorFlow's "SAME" pads by
(1, 2), and explicit padding has no fast gradient on the CPU. The two are mirror
images, so a stack flips its input and kernels, uses "SAME", and flips back.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import tensorflow as tf

from tfc_inference.networks import fixed_point, masking

GDN_KINDS = ("gdn", "igdn")


@dataclasses.dataclass(frozen=True)
class Conv:
  """One `tfc.SignalConv2D` with "same_zeros" padding, and its activation.

  Attributes:
    kernel: `[size, size, in, out]`, as TFC stores it.
    bias: `[out]`, or None.
    stride: The factor by which the resolution changes.
    transposed: False correlates and downsamples, True convolves and upsamples.
    activation: "linear", "relu", "gdn" or "igdn".
    beta: `[out]`, for the two kinds of GDN.
    gamma: `[out, out]`, for the two kinds of GDN.
  """

  kernel: tf.Tensor
  bias: tf.Tensor | None
  stride: int
  transposed: bool
  activation: str
  beta: tf.Tensor | None = None
  gamma: tf.Tensor | None = None

  def tensors(self) -> Mapping[str, tf.Tensor]:
    named = {n: getattr(self, n) for n in ("kernel", "bias", "beta", "gamma")}
    return {name: value for name, value in named.items() if value is not None}


class Stack:
  """Applies `convs` in `dtype` to float32 `[batch, height, width, channels]`."""

  def __init__(self, convs: Sequence[Conv], dtype: tf.DType = tf.float32):
    self._dtype = dtype
    self._convs = [_mirrored(conv, dtype) for conv in convs]
    # A transposed convolution to three channels leaves the vector units idle.
    last = convs[-1]
    self._is_sub_pixel = (last.transposed and last.stride == 2 and last.activation == "linear"
                          and last.kernel.shape[3] == 3)
    if self._is_sub_pixel:
      self._convs[-1] = _sub_pixel(self._convs[-1])

  def __call__(self, x: tf.Tensor, mask: tf.Tensor | None = None) -> tf.Tensor:
    """Only a stack that never downsamples takes a `mask`."""
    x = tf.cast(tf.reverse(x, [1, 2]), self._dtype)
    mask = None if mask is None else tf.reverse(mask, [1, 2])
    for conv in self._convs:
      x = (_upsample if _upsamples(conv) else _downsample)(masking.apply(x, mask), conv)
      mask = masking.enlarge(mask, conv.stride)
      if conv.bias is not None:
        x = tf.nn.bias_add(x, conv.bias)
      x = _activate(x, conv)
    x = tf.cast(x, tf.float32)
    return tf.reverse(tf.nn.depth_to_space(x, 2) if self._is_sub_pixel else x, [1, 2])


def _upsamples(conv: Conv) -> bool:
  return conv.transposed and conv.stride > 1


def _mirrored(conv: Conv, dtype: tf.DType) -> Conv:
  tensors = {n: tf.cast(value, dtype) for n, value in conv.tensors().items()}
  if _upsamples(conv):
    flipped = tf.reverse(tensors["kernel"], [0, 1])
    tensors["kernel"] = tf.transpose(flipped, [0, 1, 3, 2])
  elif not conv.transposed:
    tensors["kernel"] = tf.reverse(tensors["kernel"], [0, 1])
  return dataclasses.replace(conv, **tensors)


def _sub_pixel(mirrored: Conv) -> Conv:
  kernel = fixed_point.sub_pixel_kernel(tf.transpose(mirrored.kernel, [0, 1, 3, 2]), mirrored=True)
  bias = None if mirrored.bias is None else tf.tile(mirrored.bias, [4])
  return Conv(kernel, bias, 1, False, "linear")


def _downsample(x: tf.Tensor, conv: Conv) -> tf.Tensor:
  # With "SAME" on a single row, oneDNN's bfloat16 kernel gradient is garbage.
  if conv.stride == 1 or (conv.stride == 2 and 1 not in x.shape[1:3]):
    return tf.nn.conv2d(x, conv.kernel, conv.stride, "SAME")
  radius = conv.kernel.shape[0] // 2
  rows, columns = tf.unstack(radius - (tf.shape(x)[1:3] - 1) % conv.stride)
  x = tf.pad(x, [[0, 0], [rows, radius], [columns, radius], [0, 0]])
  return tf.nn.conv2d(x, conv.kernel, conv.stride, "VALID")


def _upsample(x: tf.Tensor, conv: Conv) -> tf.Tensor:
  batch, rows, columns, _ = tf.unstack(tf.shape(x))
  size, _, filters, _ = conv.kernel.shape
  rows, columns = rows * conv.stride, columns * conv.stride
  if conv.stride == 2:
    shape = [batch, rows, columns, filters]
    return tf.nn.conv2d_transpose(x, conv.kernel, shape, 2, "SAME")
  extra = size - conv.stride
  shape = [batch, rows + extra, columns + extra, filters]
  x = tf.nn.conv2d_transpose(x, conv.kernel, shape, conv.stride, "VALID")
  start = extra - size // 2
  return x[:, start:start + rows, start:start + columns]


def _activate(x: tf.Tensor, conv: Conv) -> tf.Tensor:
  if conv.activation not in GDN_KINDS:
    return tf.nn.relu(x) if conv.activation == "relu" else x
  gamma = tf.reshape(conv.gamma, [1, 1, x.shape[-1], x.shape[-1]])
  norm = tf.nn.bias_add(tf.nn.conv2d(tf.abs(x), gamma, 1, "SAME"), conv.beta)
  return x * norm if conv.activation == "igdn" else x / norm

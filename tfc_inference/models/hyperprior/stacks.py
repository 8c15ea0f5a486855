"""The four transforms of Ballé et al. (2018) on plain tensors: TFC's results, but faster.

TFC pads a strided convolution by (2, 1) where TensorFlow's "SAME" pads by
(1, 2), and explicit padding has no fast gradient on the CPU. The two are mirror
images, so a stack flips its input and kernels, uses "SAME", and flips back.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

from tfc_inference.models import weights
from tfc_inference.networks import arithmetic, backends, fixed_point
from tfc_inference.networks.backends import Array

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

  kernel: Array
  bias: Array | None
  stride: int
  transposed: bool
  activation: str
  beta: Array | None = None
  gamma: Array | None = None

  def tensors(self) -> Mapping[str, Array]:
    named = {n: getattr(self, n) for n in ("kernel", "bias", "beta", "gamma")}
    return {name: value for name, value in named.items() if value is not None}


class Stack:
  """Applies `convs` in `dtype` to float32 `[batch, height, width, channels]`."""

  def __init__(self, convs: Sequence[Conv], dtype: Any = "float32"):
    self._dtype = dtype
    self._backend = backends.of(convs[0].kernel)
    self._convs = [_mirrored(conv, dtype) for conv in convs]
    # A transposed convolution to three channels leaves the vector units idle.
    last = convs[-1]
    self._is_sub_pixel = (last.transposed and last.stride == 2 and last.activation == "linear"
                          and last.kernel.shape[3] == 3)
    if self._is_sub_pixel:
      self._convs[-1] = _sub_pixel(self._convs[-1])

  def __call__(self, x: Array, mask: Array | None = None) -> Array:
    """Only a stack that never downsamples takes a `mask`."""
    backend = self._backend
    x = backend.cast(backend.reverse(x, [1, 2]), self._dtype)
    mask = None if mask is None else backend.reverse(mask, [1, 2])
    for conv in self._convs:
      x = arithmetic.masked(x, mask)
      x = (backend.upsample(x, conv.kernel, conv.stride) if _upsamples(conv)
           else _downsample(x, conv))
      mask = arithmetic.enlarged_mask(mask, conv.stride)
      x = backend.by_position(functools.partial(_activate, conv), x)
    x = backend.cast(x, "float32")
    return backend.reverse(backend.depth_to_space(x, 2) if self._is_sub_pixel else x, [1, 2])


def _upsamples(conv: Conv) -> bool:
  return conv.transposed and conv.stride > 1


def _mirrored(conv: Conv, dtype: Any) -> Conv:
  backend = backends.of(conv.kernel)
  tensors = {n: backend.cast(value, dtype) for n, value in conv.tensors().items()}
  if _upsamples(conv):
    flipped = backend.reverse(tensors["kernel"], [0, 1])
    tensors["kernel"] = backend.transpose(flipped, [0, 1, 3, 2])
  elif not conv.transposed:
    tensors["kernel"] = backend.reverse(tensors["kernel"], [0, 1])
  return dataclasses.replace(conv, **tensors)


def _sub_pixel(mirrored: Conv) -> Conv:
  backend = backends.of(mirrored.kernel)
  kernel = fixed_point.sub_pixel_kernel(backend.transpose(mirrored.kernel, [0, 1, 3, 2]), True)
  bias = None if mirrored.bias is None else backend.tile(mirrored.bias, [4])
  return Conv(kernel, bias, 1, False, "linear")


def _downsample(x: Array, conv: Conv) -> Array:
  backend = backends.of(x)
  # With "SAME" on a single row, oneDNN's bfloat16 kernel gradient is garbage.
  if conv.stride == 1 or (conv.stride == 2 and 1 not in x.shape[1:3]):
    return backend.conv(x, conv.kernel, "SAME", conv.stride)
  radius = conv.kernel.shape[0] // 2
  widths = [[radius - (length - 1) % conv.stride, radius] for length in backend.shape(x)[1:3]]
  return backend.conv(backend.pad(x, [[0, 0], *widths, [0, 0]]), conv.kernel, "VALID", conv.stride)


def _activate(conv: Conv, x: Array) -> Array:
  backend = backends.of(x)
  if conv.bias is not None:
    x = backend.add_bias(x, conv.bias)
  if conv.activation not in GDN_KINDS:
    return backend.relu(x) if conv.activation == "relu" else x
  gamma = backend.reshape(conv.gamma, [1, 1, x.shape[-1], x.shape[-1]])
  norm = backend.add_bias(backend.conv(backend.absolute(x), gamma), conv.beta)
  return x * norm if conv.activation == "igdn" else x / norm


@dataclasses.dataclass(frozen=True)
class Layout:
  """The shape of a transform, apart from its widths."""

  transposed: bool
  # Kernel size, stride and activation.
  layers: Sequence[tuple[int, int, str]]


LAYOUTS = {
    "analysis": Layout(False, [(5, 2, "gdn")] * 3 + [(5, 2, "linear")]),
    "synthesis": Layout(True, [(5, 2, "igdn")] * 3 + [(5, 2, "linear")]),
    "hyper_analysis": Layout(
        False, [(3, 1, "relu"), (5, 2, "relu"), (5, 2, "linear")]),
    "hyper_synthesis": Layout(
        True, [(5, 2, "relu"), (5, 2, "relu"), (3, 1, "linear")]),
}


def stored_convs(arrays: Mapping[str, Array], name: str) -> list[Conv]:
  """The float32 layers of a transform, whether it is stored in floats or in integers."""
  layout, result = LAYOUTS[name], []
  for index, (_, stride, activation) in enumerate(layout.layers):
    parts = {part: backends.of(value).cast(value, "float32") for part, value
             in weights.group(arrays, f"{name}/{index}").items()}
    if (divisor := parts.pop("divisor", None)) is not None:
      parts["kernel"] = parts["kernel"] / divisor
      parts["bias"] = parts["bias"] / divisor / fixed_point.ONE
    result.append(Conv(
        bias=parts.pop("bias", None), stride=stride, activation=activation,
        transposed=layout.transposed, **parts))
  return result


def stored_network(arrays: Mapping[str, Array], name: str) -> fixed_point.Network:
  """The fixed-point form of a transform that is stored in integers."""
  layout = LAYOUTS[name]
  return fixed_point.Network([
      fixed_point.Layer(**weights.group(arrays, f"{name}/{index}"), stride=stride,
                        transposed=layout.transposed, relu=activation == "relu")
      for index, (_, stride, activation) in enumerate(layout.layers)])


def without_signs(y: Array, folded: Array) -> Array:
  """The hyper-analysis's input: y, as magnitudes in the channels where `folded` is not zero."""
  from tfc_inference.tf_runtime import tf  # Decoders import this module.
  return tf.where(tf.cast(folded, tf.bool), tf.abs(y), y)

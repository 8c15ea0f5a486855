"""TFC's convolutions in forms that have fast kernels. Explicit padding has none on the CPU."""

from collections.abc import Sequence

import numpy as np

from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import tf

# A transposed convolution to so few channels leaves the vector units idle.
_FEW_CHANNELS = 4


def is_slow(node: graph_lib.Node) -> bool:
  return (node.op in ("Conv2D", "Conv2DBackpropInput") and node.attr["padding"].s == b"EXPLICIT"
          and node.attr["data_format"].s == b"NHWC" and set(node.attr["dilations"].list.i) == {1})


def apply(node: graph_lib.Node, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
  """What a node that `is_slow` computes."""
  strides = list(node.attr["strides"].list.i)
  padding = np.reshape(node.attr["explicit_paddings"].list.i, [4, 2])
  if node.op == "Conv2D":
    x, kernel = inputs
    if set(strides) == {1} and np.all(kernel.shape.as_list()[:2] == 2 * padding[1:3].T + 1):
      return tf.nn.conv2d(x, kernel, 1, "SAME")
    return tf.nn.conv2d(tf.pad(x, padding), kernel, strides, "VALID")
  shape, kernel, x = inputs
  rows, columns, channels, _ = kernel.shape
  size = tf.concat([shape[:3], [channels]], 0)
  if (channels <= _FEW_CHANNELS and strides[1] == strides[2] > 1 and not tf.is_symbolic_tensor(
      kernel) and np.all(padding[1:3].sum(1) + 1 >= (rows, columns))):
    with tf.init_scope():
      kernel = _sub_pixel(kernel, strides[1], padding[1:3, 0].tolist())
    x = tf.nn.depth_to_space(tf.cast(tf.nn.conv2d(x, kernel, 1, "SAME"), tf.float32), strides[1])
    start = [0] * 4
  else:
    x = tf.nn.conv2d_transpose(x, kernel, size + padding.sum(1), strides, "VALID")
    start = padding[:, 0].tolist()
  return tf.ensure_shape(tf.slice(x, start, size), [None, None, None, channels])


def has_mirror_image(node: graph_lib.Node, kernel: tf.Tensor) -> bool:
  """Whether a node that `is_slow` pads as "SAME" would, if all were turned by half a turn."""
  padding = np.reshape(node.attr["explicit_paddings"].list.i, [4, 2])[1:3]
  return (node.op == "Conv2DBackpropInput" and list(node.attr["strides"].list.i) == [1, 2, 2, 1]
          and not tf.is_symbolic_tensor(kernel)
          and bool(np.all(kernel.shape.as_list()[:2] == 2 * padding.T + 1)))


def apply_mirrored(node: graph_lib.Node, shape: tf.Tensor, kernel: tf.Tensor,
                   x: tf.Tensor) -> tuple[tf.Tensor, bool]:
  """Takes a mirrored `x`, and spares cutting the result. Also says if that is still mirrored."""
  channels = kernel.shape[2]
  size, is_wide = tf.concat([shape[:3], [channels]], 0), channels > _FEW_CHANNELS
  with tf.init_scope():
    before = [side // 2 for side in kernel.shape[:2]]
    kernel = tf.reverse(kernel if is_wide else _sub_pixel(kernel, 2, before), [0, 1])
  if is_wide:
    x = tf.nn.conv2d_transpose(x, kernel, size, 2, "SAME")
  else:
    x = tf.reverse(tf.cast(tf.nn.conv2d(x, kernel, 1, "SAME"), tf.float32), [1, 2])
    x = tf.slice(tf.nn.depth_to_space(x, 2), [0] * 4, size)
  return tf.ensure_shape(x, [None, None, None, channels]), is_wide


def _sub_pixel(kernel: tf.Tensor, stride: int, before: Sequence[int]) -> tf.Tensor:
  """The kernel of a plain convolution that gives all the pixels of a block as channels."""
  for axis, start in enumerate(before):
    size = kernel.shape[2 * axis]
    radius = max(size - 1 - start, stride - 1 + start) // stride
    taps = start + np.arange(stride) - stride * np.arange(-radius, radius + 1)[:, None]
    with_zero = tf.concat([kernel, 0 * kernel], 2 * axis)
    kernel = tf.gather(with_zero, np.where((taps >= 0) & (taps < size), taps, size), axis=2 * axis)
  kernel = tf.transpose(kernel, [0, 2, 5, 1, 3, 4])
  return tf.reshape(kernel, [*kernel.shape[:3], -1])

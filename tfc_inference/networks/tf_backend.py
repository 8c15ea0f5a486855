"""The backend for training, the search and SavedModels. `networks.numpy_backend` documents it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from tfc_inference.format import range_decoder
from tfc_inference.networks import range_coding
from tfc_inference.tf_runtime import tf

_T = TypeVar("_T")

absolute, floor, exp, log = tf.abs, tf.floor, tf.exp, tf.math.log
minimum, maximum, total, cumsum = tf.minimum, tf.maximum, tf.reduce_sum, tf.cumsum
concat, reshape, transpose, reverse = tf.concat, tf.reshape, tf.transpose, tf.reverse
tile, zeros, arange, constant = tf.tile, tf.zeros, tf.range, tf.convert_to_tensor
cast, clip, relu = tf.cast, tf.clip_by_value, tf.nn.relu
gather, space_to_depth, depth_to_space = tf.gather, tf.nn.space_to_depth, tf.nn.depth_to_space
is_eager, branch = tf.executing_eagerly, tf.cond


def shape(x: tf.Tensor) -> list[tf.Tensor]:
  return tf.unstack(tf.shape(x))


def nonzero(x: tf.Tensor) -> tf.Tensor:
  return tf.cast(tf.where(tf.reshape(x, [-1]))[:, 0], tf.int32)


def softsign(x: tf.Tensor) -> tf.Tensor:
  # A GPU has no kernel for it in bfloat16, and would hand each call to the CPU.
  if x.dtype == tf.bfloat16 and tf.config.get_visible_devices("GPU"):
    return _softsign_in_parts(x)
  return tf.nn.softsign(x)


@tf.custom_gradient
def _softsign_in_parts(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
  """The same bits. The quotient's own gradient would cancel to noise for large values."""
  return x / (1 + tf.abs(x)), lambda slope: tf.raw_ops.SoftsignGrad(gradients=slope, features=x)


def add_bias(x: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
  # Only `bias_add` is fused with the convolution.
  return tf.nn.bias_add(x, bias) if bias.shape.rank == 1 else x + bias


def conv(x: tf.Tensor, kernel: tf.Tensor, padding: str = "SAME", stride: int = 1) -> tf.Tensor:
  return tf.nn.conv2d(x, kernel, stride, padding)


def exact_conv(x: tf.Tensor, kernel: tf.Tensor, padding: str = "SAME",
               stride: int = 1) -> tf.Tensor:
  """A matrix product, since a convolution kernel may use Winograd or FFT arithmetic."""
  size, _, inputs, outputs = kernel.shape
  if size == stride == 1:
    return tf.matmul(x, kernel[0, 0])
  assert padding == "VALID"
  rows, columns = tf.unstack(tf.shape(x)[1:3] - (size - 1))
  x = tf.concat([x[:, :, j:j + columns:stride] for j in range(size)], -1)
  patches = tf.concat([x[:, i:i + rows:stride] for i in range(size)], -1)
  x = tf.matmul(tf.reshape(patches, [-1, size * size * inputs]), tf.reshape(kernel, [-1, outputs]))
  return tf.reshape(x, [*shape(patches)[:3], outputs])


def upsample(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
  batch, rows, columns, _ = shape(x)
  return tf.nn.conv2d_transpose(
      x, kernel, [batch, rows * stride, columns * stride, kernel.shape[2]], stride, "SAME")


def to_pixels(x: tf.Tensor) -> tf.Tensor:
  return tf.saturate_cast(tf.round(x), tf.uint8)


def split(x: tf.Tensor, sizes: Sequence[int]) -> list[tf.Tensor]:
  return tf.split(x, sizes, -1)


def pad(x: tf.Tensor, widths: Sequence[Sequence[Any]], mirrors: bool = False) -> tf.Tensor:
  return tf.pad(x, widths, "REFLECT" if mirrors else "CONSTANT")


def crop(x: tf.Tensor, start: int, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
  # The gradient of `slice` is far quicker than that of an index.
  return tf.slice(x, [0, start, start, 0], [-1, rows, columns, x.shape[-1]])


def scatter(x: tf.Tensor, indexes: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
  return tf.tensor_scatter_nd_update(x, indexes[:, None], values)


def local_mean(x: tf.Tensor) -> tf.Tensor:
  return tf.nn.avg_pool2d(x, 3, 1, "SAME")


def erode(mask: tf.Tensor, side: int, stride: int) -> tf.Tensor:
  return -tf.nn.max_pool2d(-mask, side, stride, "VALID")


def each(function: Callable[[_T], Any], items: Iterable[_T]) -> list[Any]:
  return list(map(function, items))


def by_position(function: Callable[..., tf.Tensor], *inputs: tf.Tensor) -> tf.Tensor:
  return function(*inputs)


def require(condition: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
  with tf.control_dependencies([tf.debugging.Assert(condition, ["The file is damaged."])]):
    return tf.identity(x)


def cut(string: tf.Tensor, length: int) -> tuple[tf.Tensor, tf.Tensor]:
  head = tf.strings.substr(string, 0, length)
  return head, tf.strings.substr(string, tf.strings.length(head), tf.strings.length(string))


def tables(arrays: Mapping[str, tf.Tensor]) -> range_coding.Tables:
  return range_coding.Tables(**arrays)


@contextlib.contextmanager
def coding(pixels: int) -> Iterator[None]:
  try:
    yield
  except tf.errors.InvalidArgumentError as error:
    raise range_decoder.lost() from error

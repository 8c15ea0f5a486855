"""What the range encoder and decoder agree on.

A string is a binary fraction in big-endian 16-bit words, with zeros after its end.
Each symbol narrows an interval that holds this fraction. The interval's `width` is
counted in units of the second word in view, and once it fits one word the view moves on.

The coders are TensorFlow loops, so that a SavedModel can hold them. XLA makes them fast.
It compiles anew for each shape, so it only ever sees chunks of one length.
"""

from collections.abc import Callable
from typing import Any

from tfc_inference.tf_runtime import tf

WORD = 2 ** 16
FULL_WIDTH = WORD ** 2
CHUNK = 2 ** 15

INT32S = tf.TensorSpec([None], tf.int32)
INT64 = tf.TensorSpec([], tf.int64)


def traced(*signature: tf.TensorSpec) -> Callable[[Callable[..., Any]], Any]:
  """Makes one graph for inputs of any length."""
  return tf.function(input_signature=signature, autograph=False)


def on_cpu() -> Any:
  """A loop over single symbols would crawl on a GPU."""
  return tf.device("/CPU:0")


def whole_words(value: tf.Tensor) -> tf.Tensor:
  return tf.bitwise.right_shift(value, tf.constant(16, value.dtype))


def share(width: tf.Tensor, cumulative: tf.Tensor) -> tf.Tensor:
  """How much of `width` lies below an entry of a table."""
  return whole_words(width * tf.cast(cumulative, tf.int64))


def window(values: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
  """`CHUNK` values from `start`, with zeros past the end."""
  present = values[start:start + CHUNK]
  return tf.ensure_shape(tf.pad(present, [[0, CHUNK - tf.size(present)]]), [CHUNK])


def element(values: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
  """`values[index]`. A slice would have XLA compile anew for whatever decides the index."""
  return tf.gather(values, index)


def replace(values: tf.Tensor, index: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
  return tf.tensor_scatter_nd_update(values, [[index]], [value])


def last_step(low: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
  """How far above `low` a string ends: at the point of its interval with the fewest bytes."""
  steps = -low % tf.constant([2 ** 32, 2 ** 24, 2 ** 16], tf.int64)
  return tf.reduce_max(tf.where(steps < width, steps, 0))

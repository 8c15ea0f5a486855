"""Makes a network treat the padding of a padded input as if it lay past the edge.

A mask is `[1, rows, columns, 1]`, with 0 for padding, or None where there is none.
"""

import tensorflow as tf


def apply(x: tf.Tensor, mask: tf.Tensor | None) -> tf.Tensor:
  return x if mask is None else x * tf.cast(mask, x.dtype)


def enlarge(mask: tf.Tensor | None, factor: int) -> tf.Tensor | None:
  if mask is None or factor == 1:
    return mask
  return tf.nn.depth_to_space(tf.tile(mask, [1, 1, 1, factor ** 2]), factor)

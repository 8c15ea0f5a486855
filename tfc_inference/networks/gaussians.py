"""Tables for bell curves whose mean lies between two integers."""

import dataclasses

import numpy as np
import tensorflow as tf

from tfc_inference.networks import fixed_point


def layout(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
  """How many means each scale gets, and the scale and mean of every table.

  Means are an eighth of a deviation apart or less, where 64 allow it. That
  costs about a thousandth of a bit per symbol.
  """
  counts = np.clip(2 ** np.ceil(np.log2(8 / scales)), 1, 64).astype(np.int32)
  means = [(np.arange(count) - count // 2) / count for count in counts]
  return counts, np.repeat(scales, counts), np.concatenate(means)


@dataclasses.dataclass(frozen=True)
class Family:
  """Finds tables in a `layout` with these `counts`."""

  counts: tf.Tensor

  def centred(self, scale_indexes: tf.Tensor) -> tf.Tensor:
    """The tables with a mean of zero."""
    return tf.gather(tf.cumsum(self.counts, exclusive=True) + self.counts // 2, scale_indexes)

  def locate(self, mean: tf.Tensor, scale_indexes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """For a fixed-point mean: the integer next to it, and the table around that."""
    counts = tf.cast(self.counts, tf.int64)
    count = tf.gather(counts, scale_indexes)
    nearest = ((tf.cast(mean, tf.int64) * count + fixed_point.ONE // 2)
               // fixed_point.ONE + count // 2)
    first = tf.gather(tf.cumsum(counts, exclusive=True), scale_indexes)
    return tf.cast(nearest // count, tf.int32), tf.cast(first + nearest % count, tf.int32)

"""Vectors in a `tf.train.Example`, under the keys `\\x01`, `\\x02` and so on."""

from collections.abc import Sequence

import tensorflow as tf


class PackedTensors:
  """Holds vectors of integers or of strings."""

  def __init__(self, string: bytes = b""):
    self._example = tf.train.Example.FromString(string)

  @property
  def string(self) -> bytes:
    return self._example.SerializeToString()

  def pack(self, tensors: Sequence[tf.Tensor]) -> None:
    self._example.Clear()
    for position, tensor in enumerate(tensors):
      self._values(position, tensor.dtype).extend(tensor.numpy().tolist())

  def unpack(self, dtypes: Sequence[tf.DType]) -> list[tf.Tensor]:
    """A vector that is absent, or of another type, is empty."""
    # Given protobuf's own sequence, NumPy would drop the zero bytes that end a string.
    return [tf.constant(list(self._values(position, dtype)), dtype)
            for position, dtype in enumerate(dtypes)]

  def _values(self, position: int, dtype: tf.DType) -> list:
    feature = self._example.features.feature[chr(position + 1)]
    return (feature.bytes_list if dtype == tf.string else feature.int64_list).value

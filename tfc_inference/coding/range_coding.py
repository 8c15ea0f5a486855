"""Integer probability tables, and TFC's range coder driven by them.

A symbol outside its table is sent as the table's last entry, and its distance
follows after all other symbols. TFC has an escape code of its own, but that one
can loop for ever on a damaged string.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf
import tensorflow_compression as tfc

from tfc_inference import errors

PRECISION = 16
MAX_SYMBOL = 2 ** 15 - 1
# An escaped distance is two digits, each with a table after the regular ones.
_LOW_DIGITS = 256
_HIGH_DIGITS = 512
# Besides a sum for each symbol, a row has the precision, a zero and the escape's.
_ROW_EXTRA = 3


def build(pmfs: Sequence[np.ndarray], lowest: Sequence[int]) -> dict[str, np.ndarray]:
  """The fields of `Tables`, where `pmfs[t][0]` is the mass of `lowest[t]`."""
  rows = [np.append(pmf, max(1 - pmf.sum(), 0)) for pmf in pmfs]
  rows += [(1. + np.arange(_HIGH_DIGITS)) ** -6, (2. + np.arange(_LOW_DIGITS)) ** -2]
  cdf = []
  for row in rows:
    quantized = tfc.pmf_to_quantized_cdf(np.float32(row / row.sum()), PRECISION)
    cdf += [[PRECISION], quantized.numpy()]
  return {"cdf": np.concatenate(cdf).astype(np.int32),
          "lowest": np.array(lowest, np.int32),
          "sizes": np.array([len(pmf) for pmf in pmfs], np.int32)}


def frequencies(cdf: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
  """The integer weights of each table's symbols, without the escape."""
  return [np.diff(row[1:-1]) for row in np.split(cdf, np.cumsum(sizes + _ROW_EXTRA))[:-1]]


@dataclasses.dataclass(frozen=True)
class Tables:
  """Table `t` covers the `sizes[t]` symbols from `lowest[t]`, and an escape."""

  cdf: tf.Tensor
  lowest: tf.Tensor
  sizes: tf.Tensor

  def encode(self, symbols: tf.Tensor, indexes: tf.Tensor) -> tf.Tensor:
    """Codes int32 symbols within `MAX_SYMBOL`, each with its index's table."""
    indexes = tf.reshape(indexes, [-1])
    places = tf.reshape(symbols, [-1]) - tf.gather(self.lowest, indexes)
    sizes = tf.gather(self.sizes, indexes)
    escaped = (places < 0) | (places >= sizes)
    handle = tfc.create_range_encoder([], self.cdf)
    handle = tfc.entropy_encode_index(
        handle, indexes, tf.where(escaped, sizes, places))

    where = tf.where(escaped)
    places, sizes = tf.gather_nd(places, where), tf.gather_nd(sizes, where)
    distances = tf.where(places < 0, -2 * places - 1, 2 * (places - sizes))
    digits = tf.stack([distances // _LOW_DIGITS, distances % _LOW_DIGITS], -1)
    handle = tfc.entropy_encode_index(handle, self._digit_indexes(where), digits)
    return tfc.entropy_encode_finalize(handle)

  def decode(self, string: tf.Tensor, indexes: tf.Tensor) -> tf.Tensor:
    """Inverts `encode`, or raises `tf.errors.InvalidArgumentError`."""
    shape = tf.shape(indexes)
    indexes = tf.reshape(indexes, [-1])
    handle = tfc.create_range_decoder(string, self.cdf)
    handle, places = tfc.entropy_decode_index(
        handle, indexes, tf.shape(indexes), tf.int32)
    # The decoder reads zeros past a string's end, and its own check can miss that.
    fits = self._bits(places, indexes) <= 8.1 * tf.cast(tf.strings.length(string), tf.float32) + 128

    where = tf.where(places == tf.gather(self.sizes, indexes))
    digit_indexes = self._digit_indexes(where)
    handle, digits = tfc.entropy_decode_index(
        handle, digit_indexes, tf.shape(digit_indexes), tf.int32)
    distances = digits[:, 0] * _LOW_DIGITS + digits[:, 1]
    outside = tf.where(distances % 2 == 1, -(distances + 1) // 2,
                       tf.gather_nd(places, where) + distances // 2)
    places = tf.tensor_scatter_nd_update(places, where, outside)
    ended = tf.debugging.Assert(fits & tfc.entropy_decode_finalize(handle),
                                ["The coded string is damaged."])
    with tf.control_dependencies([ended]):
      return tf.reshape(places + tf.gather(self.lowest, indexes), shape)

  def _bits(self, places: tf.Tensor, indexes: tf.Tensor) -> tf.Tensor:
    starts = tf.cumsum(self.sizes + _ROW_EXTRA, exclusive=True) + 1
    masses = tf.cast(self.cdf[1:] - self.cdf[:-1], tf.float32) / 2 ** PRECISION
    logs = tf.gather(tf.math.log(masses), places + tf.gather(starts, indexes))
    return tf.reduce_sum(logs) / -np.log(2)

  def _digit_indexes(self, where: tf.Tensor) -> tf.Tensor:
    return tf.tile(tf.size(self.sizes) + tf.constant([[0, 1]]), [tf.shape(where)[0], 1])


def to_symbols(values: tf.Tensor) -> tf.Tensor:
  """Rounds to the nearest symbol that can be coded."""
  values = tf.where(tf.math.is_nan(values), 0., values)
  return tf.cast(tf.round(tf.clip_by_value(values, -MAX_SYMBOL, MAX_SYMBOL)),
                 tf.int32)


@contextlib.contextmanager
def failing_clearly() -> Iterator[None]:
  try:
    yield
  except tf.errors.InvalidArgumentError as error:
    raise errors.damaged("the range decoder lost its place") from error

"""Integer probability tables, and TFC's range coder driven by them.

A symbol outside its table is sent as the table's last entry, and its distance
follows after all other symbols of its part. TFC has an escape code of its own, but that one
can loop for ever on a damaged string.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from tfc_inference.format import range_decoder
from tfc_inference.format.range_decoder import HIGH_DIGITS, LOW_DIGITS, PRECISION, ROW_EXTRA
from tfc_inference.networks import backends
from tfc_inference.networks.backends import Array
from tfc_inference.tf_runtime import range_coder, tf

MAX_SYMBOL = 2 ** 15 - 1


def build(pmfs: Sequence[np.ndarray], lowest: Sequence[int]) -> dict[str, np.ndarray]:
  """The fields of `Tables`, where `pmfs[t][0]` is the mass of `lowest[t]`."""
  rows = [np.append(pmf, max(1 - pmf.sum(), 0)) for pmf in pmfs]
  rows += [(1. + np.arange(HIGH_DIGITS)) ** -6, (2. + np.arange(LOW_DIGITS)) ** -2]
  cdf = []
  for row in rows:
    quantized = range_coder.pmf_to_quantized_cdf(np.float32(row / row.sum()), PRECISION)
    cdf += [[PRECISION], quantized.numpy()]
  return {"cdf": np.concatenate(cdf).astype(np.int32),
          "lowest": np.array(lowest, np.int32),
          "sizes": np.array([len(pmf) for pmf in pmfs], np.int32)}


def frequencies(cdf: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
  """The integer weights of each table's symbols, without the escape."""
  return [np.diff(row[1:-1]) for row in np.split(cdf, np.cumsum(sizes + ROW_EXTRA))[:-1]]


@dataclasses.dataclass(frozen=True)
class Tables:
  """Table `t` covers the `sizes[t]` symbols from `lowest[t]`, and an escape."""

  cdf: tf.Tensor
  lowest: tf.Tensor
  sizes: tf.Tensor

  def encode(self, symbols: tf.Tensor, indexes: tf.Tensor) -> tf.Tensor:
    """Codes int32 symbols within `MAX_SYMBOL`, each with its index's table."""
    return self.encode_parts([(symbols, indexes)])

  def encode_parts(self, parts: Iterable[tuple[Array, Array]]) -> tf.Tensor:
    """One string of symbols and indexes, which a `Reader` gives back a part at a time."""
    handle = range_coder.create_range_encoder([], self.cdf)
    for symbols, indexes in parts:
      handle = range_coder.entropy_encode_index(handle, *self._with_escapes(symbols, indexes))
    return range_coder.entropy_encode_finalize(handle)

  def _with_escapes(self, symbols: Array, indexes: Array) -> tuple[Array, Array]:
    """The tables and the places of a part, and then of its escapes' digits."""
    backend = backends.of(indexes)
    indexes = backend.reshape(indexes, [-1])
    lowest, sizes = (backend.gather(backend.constant(each), indexes)
                     for each in (self.lowest, self.sizes))
    places = backend.reshape(symbols, [-1]) - lowest
    where = backend.nonzero((places < 0) | (places >= sizes))
    outside, sizes = backend.gather(places, where), backend.gather(sizes, where)
    distances = backend.maximum(-2 * outside - 1, 2 * (outside - sizes))[:, None]
    digits = backend.concat([distances // LOW_DIGITS, distances % LOW_DIGITS], 1)
    last_two = backend.cast(backend.shape(self.sizes)[0] + backend.arange(2), "int32")
    places = backend.scatter(places, where, sizes)
    return (backend.concat([indexes, backend.tile(last_two, backend.shape(where))], 0),
            backend.concat([places, backend.reshape(digits, [-1])], 0))

  def reader(self, string: tf.Tensor) -> "Reader":
    return Reader(self, string)


class Reader:
  """Inverts `Tables.encode_parts`, or raises `tf.errors.InvalidArgumentError`."""

  def __init__(self, tables: Tables, string: tf.Tensor):
    self._tables = tables
    self._handle = range_coder.create_range_decoder(string, tables.cdf)
    self._starts = tf.cumsum(tables.sizes + ROW_EXTRA, exclusive=True) + 1
    masses = tf.cast(tables.cdf[1:] - tables.cdf[:-1], tf.float32) / 2 ** PRECISION
    self._bits = tf.math.log(masses) / -np.log(2)
    self._bits_left = range_decoder.most_bits(tf.cast(tf.strings.length(string), tf.float32))

  def read(self, indexes: tf.Tensor) -> tf.Tensor:
    """The next part, in the shape of its `indexes`."""
    shape = tf.shape(indexes)
    indexes = tf.reshape(indexes, [-1])
    places = self._decode(indexes)
    # The decoder reads zeros past a string's end, and its own check can miss that.
    self._bits_left -= tf.reduce_sum(
        tf.gather(self._bits, places + tf.gather(self._starts, indexes)))

    where = tf.where(places == tf.gather(self._tables.sizes, indexes))
    digits = self._decode(_digit_indexes(self._tables, where))
    distances = digits[:, 0] * LOW_DIGITS + digits[:, 1]
    outside = tf.where(distances % 2 == 1, -(distances + 1) // 2,
                       tf.gather_nd(places, where) + distances // 2)
    places = tf.tensor_scatter_nd_update(places, where, outside)
    with tf.control_dependencies([_check(self._bits_left >= 0)]):
      return tf.reshape(places + tf.gather(self._tables.lowest, indexes), shape)

  def finish(self, result: tf.Tensor) -> tf.Tensor:
    """Gives `result` if the string ends here."""
    with tf.control_dependencies([_check(range_coder.entropy_decode_finalize(self._handle))]):
      return tf.identity(result)

  def _decode(self, indexes: tf.Tensor) -> tf.Tensor:
    self._handle, places = range_coder.entropy_decode_index(
        self._handle, indexes, tf.shape(indexes), tf.int32)
    return places


def _check(is_whole: tf.Tensor) -> tf.Operation:
  return tf.debugging.Assert(is_whole, ["The coded string is damaged."])


def _digit_indexes(tables: Tables, where: tf.Tensor) -> tf.Tensor:
  return tf.tile(tf.size(tables.sizes) + tf.constant([[0, 1]]), [tf.shape(where)[0], 1])


def to_symbols(values: tf.Tensor) -> tf.Tensor:
  """Rounds to the nearest symbol that can be coded."""
  values = tf.where(tf.math.is_nan(values), 0., values)
  return tf.cast(tf.round(tf.clip_by_value(values, -MAX_SYMBOL, MAX_SYMBOL)),
                 tf.int32)

"""TFC's range coder, which writes and reads the same bytes.

A string is a binary fraction in big-endian 16-bit words, with zeros after its end. Each symbol
narrows an interval that holds this fraction. The interval's `width` is counted in units of the
second word in view, and once it fits one word the view moves on.

The tables lie end to end in one vector, `cdf`. Each is its precision, which is 16 here, and then
its cumulative weights, which rise strictly from 0 to 2^16.

The coders are TensorFlow loops, so that a SavedModel can hold them. XLA makes them fast. It
compiles anew for each shape and for whatever decides a slice, so it only ever sees chunks of one
length, and reads them with `tf.gather`.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfc_inference.tf_runtime import tf

__all__ = ["create_range_decoder", "create_range_encoder", "entropy_decode_finalize",
           "entropy_decode_index", "entropy_encode_finalize", "entropy_encode_index",
           "pmf_to_quantized_cdf"]

# A loop over single symbols would crawl on a GPU.
_CPU = "/CPU:0"
_WORD = 2 ** 16
_FULL_WIDTH = _WORD ** 2
_CHUNK = 2 ** 15

_INT32S = tf.TensorSpec([None], tf.int32)
_INT64 = tf.TensorSpec([], tf.int64)
_COUNT = tf.TensorSpec([], tf.int32)
_LANDMARKS = tf.TensorSpec([3, None], tf.int32)


def _whole_words(value: tf.Tensor) -> tf.Tensor:
  return tf.bitwise.right_shift(value, tf.constant(16, value.dtype))


def _share(width: tf.Tensor, cumulative: tf.Tensor) -> tf.Tensor:
  """How much of `width` lies below an entry of a table."""
  return _whole_words(width * tf.cast(cumulative, tf.int64))


def _window(values: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
  """`_CHUNK` values from `start`, with zeros past the end."""
  present = values[start:start + _CHUNK]
  return tf.ensure_shape(tf.pad(present, [[0, _CHUNK - tf.size(present)]]), [_CHUNK])


def _last_step(low: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
  """How far above `low` a string ends: at the point of its interval with the fewest bytes."""
  steps = -low % tf.constant([2 ** 32, 2 ** 24, 2 ** 16], tf.int64)
  return tf.reduce_max(tf.where(steps < width, steps, 0))


def _landmarks(cdf: tf.Tensor) -> list[tf.Tensor]:
  """The places in `cdf` of each table's zero, its median symbol's lower edge, and its total."""
  is_median = (cdf[:-1] <= _WORD // 2) & (cdf[1:] > _WORD // 2)
  return [tf.cast(tf.where(mask)[:, 0], tf.int32)
          for mask in (tf.equal(cdf, 0), is_median, tf.equal(cdf, _WORD))]


def pmf_to_quantized_cdf(pmf: np.ndarray, precision: int) -> tf.Tensor:
  """Cumulative integer weights of at least one each, which sum to `2 ** precision`.

  The masses are rounded, and what the sum is then off by is settled a unit at a time,
  where that is best for the expected code length. Of two equal masses TFC may pick the other.
  """
  total = 2 ** precision
  if len(pmf) > total or not np.all(np.isfinite(pmf) & (pmf >= 0)):
    raise ValueError(f"a table needs at most {total} masses, all finite and not negative")
  masses, weights = pmf.tolist(), np.maximum(np.rint(pmf * total), 1).astype(int).tolist()
  missing = total - sum(weights)
  step = 1 if missing > 0 else -1

  def cost(symbol: int) -> tuple[float, int]:
    weight = weights[symbol]
    if weight + step == 0:
      return math.inf, symbol
    return masses[symbol] * math.log2(weight / (weight + step)), symbol

  queue = sorted(map(cost, range(len(weights))))
  for _ in range(abs(missing)):
    _, symbol = queue[0]
    weights[symbol] += step
    heapq.heapreplace(queue, cost(symbol))
  return tf.constant(np.cumsum([0, *weights], dtype=np.int32))


class Encoder(NamedTuple):
  """A string so far.

  Attributes:
    cdf: The tables.
    words: Those that have left the view. A 17th bit is a carry into the word before.
    low: The start of the interval, in the two words in view and a carry.
    width: Of the interval.
  """

  cdf: tf.Tensor
  words: tf.Tensor
  low: tf.Tensor
  width: tf.Tensor


def create_range_encoder(shape: Sequence[int], cdf: tf.Tensor) -> Encoder:
  if list(shape):
    raise ValueError("the stand-in for TFC writes one string at a time")
  return Encoder(tf.convert_to_tensor(cdf), tf.zeros([0], tf.int32),
                 tf.constant(0, tf.int64), tf.constant(_FULL_WIDTH, tf.int64))


def entropy_encode_index(handle: Encoder, indexes: tf.Tensor, symbols: tf.Tensor) -> Encoder:
  """Adds `symbols`, each under the table that its index names."""
  with tf.device(_CPU):
    return Encoder(handle.cdf, *_encode(
        *handle, tf.reshape(indexes, [-1]), tf.reshape(symbols, [-1])))


def entropy_encode_finalize(handle: Encoder) -> tf.Tensor:
  with tf.device(_CPU):
    return _finish(handle.words, handle.low, handle.width)


@tf.function(input_signature=[_INT32S, _INT32S, _INT64, _INT64, _INT32S, _INT32S], autograph=False)
def _encode(cdf: tf.Tensor, words: tf.Tensor, low: tf.Tensor, width: tf.Tensor,
            indexes: tf.Tensor, symbols: tf.Tensor) -> tuple[tf.Tensor, ...]:
  starts, _, ends = _landmarks(cdf)

  def add_chunk(done: tf.Tensor, pieces: tf.TensorArray, low: tf.Tensor,
                width: tf.Tensor) -> tuple:
    own_indexes, own = indexes[done:done + _CHUNK], symbols[done:done + _CHUNK]
    places = tf.gather(starts, own_indexes) + own
    # A symbol outside its table then fails to be gathered.
    places = tf.where((own >= 0) & (places < tf.gather(ends, own_indexes)), places, -1)
    lowers, uppers = (_window(tf.gather(cdf, places + side), 0) for side in (0, 1))
    new, count, low, width = _encode_chunk(lowers, uppers, tf.size(own), low, width)
    return done + _CHUNK, pieces.write(pieces.size(), new[:count]), low, width

  pieces = tf.TensorArray(tf.int32, 0, dynamic_size=True, infer_shape=False, element_shape=[None])
  _, pieces, low, width = tf.while_loop(
      lambda done, *_: done < tf.size(symbols), add_chunk,
      (0, pieces.write(0, words), low, width), parallel_iterations=1)
  return pieces.concat(), low, width


@tf.function(jit_compile=True, autograph=False)
def _encode_chunk(lowers: tf.Tensor, uppers: tf.Tensor, length: tf.Tensor, low: tf.Tensor,
                  width: tf.Tensor) -> tuple[tf.Tensor, ...]:
  """Returns room for words, how many of them were written, and the new interval."""
  def add_symbol(done: tf.Tensor, words: tf.Tensor, count: tf.Tensor, low: tf.Tensor,
                 width: tf.Tensor) -> tuple[tf.Tensor, ...]:
    below = _share(width, tf.gather(lowers, done))
    low, width = low + below, _share(width, tf.gather(uppers, done)) - below
    moves = width <= _WORD
    # The word only counts if the view moves, and is otherwise written over.
    words = tf.tensor_scatter_nd_update(words, [[count]], [tf.cast(_whole_words(low), tf.int32)])
    return (done + 1, words, count + tf.cast(moves, tf.int32),
            tf.where(moves, tf.bitwise.bitwise_and(low, _WORD - 1) * _WORD, low),
            tf.where(moves, width * _WORD, width))

  return tf.while_loop(lambda done, *_: done < length, add_symbol,
                       (0, tf.zeros_like(lowers), 0, low, width))[1:]


@tf.function(input_signature=[_INT32S, _INT64, _INT64], autograph=False)
def _finish(words: tf.Tensor, low: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
  last = tf.cast(_whole_words(low + _last_step(low, width)), tf.int32)
  carried, = tf.while_loop(
      lambda words: tf.reduce_any(words >= _WORD),
      lambda words: [words % _WORD + tf.pad(words[1:] // _WORD, [[0, 1]])],
      [tf.concat([words, [last]], 0)], [tf.TensorShape([None])])
  octets = tf.reshape(tf.stack([carried // 256, carried % 256], 1), [-1])
  # Zeros at the end are left out, but for those in words that no carry could still change.
  is_open = low % _FULL_WIDTH + width > _FULL_WIDTH
  length = tf.maximum(tf.where(is_open, 0, 2 * tf.size(words)),
                      tf.reduce_max(tf.sign(octets) * tf.range(1, tf.size(octets) + 1)))
  return tf.strings.reduce_join(tf.strings.substr(
      bytes(range(256)), octets[:length], tf.ones([length], tf.int32)))


class Decoder(NamedTuple):
  """A place in a string.

  Attributes:
    cdf: The tables.
    landmarks: For each table, the places in `cdf` of its start, its median and its end.
    words: The string.
    taken: How many words have come into view.
    offset: How far the string lies above the start of the interval.
    width: Of the interval.
  """

  cdf: tf.Tensor
  landmarks: tf.Tensor
  words: tf.Tensor
  taken: tf.Tensor
  offset: tf.Tensor
  width: tf.Tensor


def create_range_decoder(string: tf.Tensor, cdf: tf.Tensor) -> Decoder:
  with tf.device(_CPU):
    even = tf.strings.join([string, tf.strings.substr(b"\0", 0, tf.strings.length(string) % 2)])
    words = tf.cast(tf.io.decode_raw(even, tf.uint16, little_endian=False), tf.int32)
    cdf = tf.convert_to_tensor(cdf)
    return Decoder(cdf, tf.stack(_landmarks(cdf)), words, tf.constant(2), _in_view(words, 2),
                   tf.constant(_FULL_WIDTH, tf.int64))


def entropy_decode_index(handle: Decoder, indexes: tf.Tensor, shape: tf.Tensor,
                         dtype: tf.DType) -> tuple[Decoder, tf.Tensor]:
  """Reads a symbol for each index, under the table that it names."""
  with tf.device(_CPU):
    symbols, *place = _decode(*handle, tf.reshape(indexes, [-1]))
    return (Decoder(handle.cdf, handle.landmarks, handle.words, *place),
            tf.cast(tf.reshape(symbols, shape), dtype))


def entropy_decode_finalize(handle: Decoder) -> tf.Tensor:
  """Whether the string ends here, and as an encoder would have ended it."""
  with tf.device(_CPU):
    low = _in_view(handle.words, handle.taken) - handle.offset
    return ((handle.taken >= tf.size(handle.words))
            & tf.equal(handle.offset, _last_step(low, handle.width)))


def _in_view(words: tf.Tensor, taken: tf.Tensor | int) -> tf.Tensor:
  pair = tf.cast(_window(words, taken - 2)[:2], tf.int64)
  return pair[0] * _WORD + pair[1]


@tf.function(input_signature=[_INT32S, _LANDMARKS, _INT32S, _COUNT, _INT64, _INT64, _INT32S],
             autograph=False)
def _decode(cdf: tf.Tensor, landmarks: tf.Tensor, words: tf.Tensor, taken: tf.Tensor,
            offset: tf.Tensor, width: tf.Tensor, indexes: tf.Tensor) -> tuple[tf.Tensor, ...]:
  def read_chunk(done: tf.Tensor, pieces: tf.TensorArray, taken: tf.Tensor, offset: tf.Tensor,
                 width: tf.Tensor) -> tuple:
    own = indexes[done:done + _CHUNK]
    starts, medians, ends = (_window(tf.gather(places, own), 0)
                             for places in tf.unstack(landmarks))
    places, count, offset, width = _decode_chunk(
        cdf, starts, medians, ends, tf.size(own), _window(words, taken), offset, width)
    pieces = pieces.write(pieces.size(), (places - starts)[:tf.size(own)])
    return done + _CHUNK, pieces, taken + count, offset, width

  pieces = tf.TensorArray(tf.int32, 0, dynamic_size=True, infer_shape=False, element_shape=[None])
  _, pieces, *place = tf.while_loop(
      lambda done, *_: done < tf.size(indexes), read_chunk,
      (0, pieces.write(0, indexes[:0]), taken, offset, width), parallel_iterations=1)
  return pieces.concat(), *place


@tf.function(jit_compile=True, autograph=False)
def _decode_chunk(cdf: tf.Tensor, starts: tf.Tensor, medians: tf.Tensor, ends: tf.Tensor,
                  length: tf.Tensor, words: tf.Tensor, offset: tf.Tensor,
                  width: tf.Tensor) -> tuple[tf.Tensor, ...]:
  """Returns the symbols' places in `cdf`, how many words they took, and the new interval.

  A turn of the loop tries one place. The first try is the median, which is right for most
  symbols, and the others bisect what is left between `first` and `end`.
  """
  def try_place(done: tf.Tensor, is_new: tf.Tensor, first: tf.Tensor, end: tf.Tensor,
                places: tf.Tensor, count: tf.Tensor, offset: tf.Tensor,
                width: tf.Tensor) -> tuple[tf.Tensor, ...]:
    first = tf.where(is_new, tf.gather(starts, done), first)
    end = tf.where(is_new, tf.gather(ends, done), end)
    place = tf.where(is_new, tf.gather(medians, done), tf.bitwise.right_shift(first + end, 1))
    below, above = (_share(width, tf.gather(cdf, place + side)) for side in (0, 1))
    first = tf.where(offset < below, first, tf.where(offset < above, place, place + 1))
    end = tf.where(offset < below, place, tf.where(offset < above, place + 1, end))
    # With a sound table the search never runs out of places. With any other it must still stop.
    is_found = ((below <= offset) & (offset < above)) | (first >= end)

    offset = tf.where(is_found, offset - below, offset)
    width = tf.where(is_found, above - below, width)
    moves = width <= _WORD
    word = tf.cast(tf.gather(words, count), tf.int64)
    return (done + tf.cast(is_found, tf.int32), is_found, first, end,
            tf.tensor_scatter_nd_update(places, [[done]], [place]),
            count + tf.cast(moves, tf.int32),
            tf.where(moves, offset * _WORD + word, offset), tf.where(moves, width * _WORD, width))

  return tf.while_loop(lambda done, *_: done < length, try_place,
                       (0, True, 0, 0, tf.zeros_like(starts), 0, offset, width))[4:]

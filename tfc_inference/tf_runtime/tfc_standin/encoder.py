"""The range encoder. `stream.py` describes what it writes."""

from collections.abc import Sequence
from typing import NamedTuple

from tfc_inference.tf_runtime import tf
from tfc_inference.tf_runtime.tfc_standin import stream, tables
from tfc_inference.tf_runtime.tfc_standin.stream import INT32S, INT64, WORD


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
                 tf.constant(0, tf.int64), tf.constant(stream.FULL_WIDTH, tf.int64))


def entropy_encode_index(handle: Encoder, indexes: tf.Tensor, symbols: tf.Tensor) -> Encoder:
  """Adds `symbols`, each under the table that its index names."""
  with stream.on_cpu():
    return Encoder(handle.cdf, *_encode(
        *handle, tf.reshape(indexes, [-1]), tf.reshape(symbols, [-1])))


def entropy_encode_finalize(handle: Encoder) -> tf.Tensor:
  with stream.on_cpu():
    return _finish(handle.words, handle.low, handle.width)


@stream.traced(INT32S, INT32S, INT64, INT64, INT32S, INT32S)
def _encode(cdf: tf.Tensor, words: tf.Tensor, low: tf.Tensor, width: tf.Tensor,
            indexes: tf.Tensor, symbols: tf.Tensor) -> tuple[tf.Tensor, ...]:
  starts, ends = tables.starts(cdf), tables.ends(cdf)

  def add_chunk(done: tf.Tensor, pieces: tf.TensorArray, low: tf.Tensor,
                width: tf.Tensor) -> tuple:
    own_indexes, own = indexes[done:done + stream.CHUNK], symbols[done:done + stream.CHUNK]
    places = tf.gather(starts, own_indexes) + own
    # A symbol outside its table then fails to be gathered.
    places = tf.where((own >= 0) & (places < tf.gather(ends, own_indexes)), places, -1)
    lowers, uppers = (stream.window(tf.gather(cdf, places + side), 0) for side in (0, 1))
    new, count, low, width = _encode_chunk(lowers, uppers, tf.size(own), low, width)
    return done + stream.CHUNK, pieces.write(pieces.size(), new[:count]), low, width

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
    below = stream.share(width, stream.element(lowers, done))
    low, width = low + below, stream.share(width, stream.element(uppers, done)) - below
    moves = width <= WORD
    # The word only counts if the view moves, and is otherwise written over.
    words = stream.replace(words, count, tf.cast(stream.whole_words(low), tf.int32))
    return (done + 1, words, count + tf.cast(moves, tf.int32),
            tf.where(moves, tf.bitwise.bitwise_and(low, WORD - 1) * WORD, low),
            tf.where(moves, width * WORD, width))

  return tf.while_loop(lambda done, *_: done < length, add_symbol,
                       (0, tf.zeros_like(lowers), 0, low, width))[1:]


@stream.traced(INT32S, INT64, INT64)
def _finish(words: tf.Tensor, low: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
  last = tf.cast(stream.whole_words(low + stream.last_step(low, width)), tf.int32)
  carried, = tf.while_loop(
      lambda words: tf.reduce_any(words >= WORD),
      lambda words: [words % WORD + tf.pad(words[1:] // WORD, [[0, 1]])],
      [tf.concat([words, [last]], 0)], [tf.TensorShape([None])])
  octets = tf.reshape(tf.stack([carried // 256, carried % 256], 1), [-1])
  # Zeros at the end are left out, but for those in words that no carry could still change.
  is_open = low % stream.FULL_WIDTH + width > stream.FULL_WIDTH
  length = tf.maximum(tf.where(is_open, 0, 2 * tf.size(words)),
                      tf.reduce_max(tf.sign(octets) * tf.range(1, tf.size(octets) + 1)))
  return tf.strings.reduce_join(tf.strings.substr(
      bytes(range(256)), octets[:length], tf.ones([length], tf.int32)))

"""The range decoder. `stream.py` describes what it reads."""

from typing import NamedTuple

from tfc_inference.tf_runtime import tf
from tfc_inference.tf_runtime.tfc_standin import stream, tables
from tfc_inference.tf_runtime.tfc_standin.stream import INT32S, INT64, WORD

_COUNT = tf.TensorSpec([], tf.int32)
_LANDMARKS = tf.TensorSpec([3, None], tf.int32)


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
  with stream.on_cpu():
    even = tf.strings.join([string, tf.strings.substr(b"\0", 0, tf.strings.length(string) % 2)])
    words = tf.cast(tf.io.decode_raw(even, tf.uint16, little_endian=False), tf.int32)
    cdf = tf.convert_to_tensor(cdf)
    landmarks = tf.stack([tables.starts(cdf), tables.medians(cdf), tables.ends(cdf)])
    return Decoder(cdf, landmarks, words, tf.constant(2), _in_view(words, 2),
                   tf.constant(stream.FULL_WIDTH, tf.int64))


def entropy_decode_index(handle: Decoder, indexes: tf.Tensor, shape: tf.Tensor,
                         dtype: tf.DType) -> tuple[Decoder, tf.Tensor]:
  """Reads a symbol for each index, under the table that it names."""
  with stream.on_cpu():
    symbols, *place = _decode(*handle, tf.reshape(indexes, [-1]))
    return (Decoder(handle.cdf, handle.landmarks, handle.words, *place),
            tf.cast(tf.reshape(symbols, shape), dtype))


def entropy_decode_finalize(handle: Decoder) -> tf.Tensor:
  """Whether the string ends here, and as an encoder would have ended it."""
  with stream.on_cpu():
    low = _in_view(handle.words, handle.taken) - handle.offset
    return ((handle.taken >= tf.size(handle.words))
            & tf.equal(handle.offset, stream.last_step(low, handle.width)))


def _in_view(words: tf.Tensor, taken: tf.Tensor | int) -> tf.Tensor:
  pair = tf.cast(stream.window(words, taken - 2)[:2], tf.int64)
  return pair[0] * WORD + pair[1]


@stream.traced(INT32S, _LANDMARKS, INT32S, _COUNT, INT64, INT64, INT32S)
def _decode(cdf: tf.Tensor, landmarks: tf.Tensor, words: tf.Tensor, taken: tf.Tensor,
            offset: tf.Tensor, width: tf.Tensor, indexes: tf.Tensor) -> tuple[tf.Tensor, ...]:
  def read_chunk(done: tf.Tensor, pieces: tf.TensorArray, taken: tf.Tensor, offset: tf.Tensor,
                 width: tf.Tensor) -> tuple:
    own = indexes[done:done + stream.CHUNK]
    starts, medians, ends = (stream.window(tf.gather(places, own), 0)
                             for places in tf.unstack(landmarks))
    places, count, offset, width = _decode_chunk(
        cdf, starts, medians, ends, tf.size(own), stream.window(words, taken), offset, width)
    pieces = pieces.write(pieces.size(), (places - starts)[:tf.size(own)])
    return done + stream.CHUNK, pieces, taken + count, offset, width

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
    first = tf.where(is_new, stream.element(starts, done), first)
    end = tf.where(is_new, stream.element(ends, done), end)
    place = tf.where(is_new, stream.element(medians, done), tf.bitwise.right_shift(first + end, 1))
    below, above = (stream.share(width, stream.element(cdf, place + side)) for side in (0, 1))
    first = tf.where(offset < below, first, tf.where(offset < above, place, place + 1))
    end = tf.where(offset < below, place, tf.where(offset < above, place + 1, end))
    # With a sound table the search never runs out of places. With any other it must still stop.
    is_found = ((below <= offset) & (offset < above)) | (first >= end)

    offset = tf.where(is_found, offset - below, offset)
    width = tf.where(is_found, above - below, width)
    moves = width <= WORD
    word = tf.cast(stream.element(words, count), tf.int64)
    return (done + tf.cast(is_found, tf.int32), is_found, first, end,
            stream.replace(places, done, place), count + tf.cast(moves, tf.int32),
            tf.where(moves, offset * WORD + word, offset), tf.where(moves, width * WORD, width))

  return tf.while_loop(lambda done, *_: done < length, try_place,
                       (0, True, 0, 0, tf.zeros_like(starts), 0, offset, width))[4:]

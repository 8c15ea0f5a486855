"""What a symbol costs under a model's own integer tables, with a gradient."""

from collections.abc import Sequence

import numpy as np

from tfc_inference.tf_runtime import tf

# How far past the widest table the escape codes are listed. From there the price goes on rising.
_SPARE = 16
_BITS_PER_STEP_BEYOND = .05


def rows_of(lookup: np.ndarray) -> list[np.ndarray]:
  """The masses in the `lookup` of TFC 2: each table is a precision, and then its sums."""
  numbers, rows, start = lookup.ravel(), [], 0
  while start < len(numbers):
    total = 1 << abs(int(numbers[start]))
    end = start + 1 + int(np.argmax(numbers[start + 1:] == total))
    masses = np.diff(numbers[start + 1:end + 1]) / total
    # A positive precision means that there is no escape code.
    rows.append(masses if numbers[start] < 0 else np.append(masses, 0.))
    start = end + 1
    while start < len(numbers) and numbers[start] == total:
      start += 1
  return rows


class Tables:
  """The bits of every symbol under every table."""

  def __init__(self, rows: Sequence[np.ndarray], lowest: np.ndarray, digit_bits: int | None):
    """Takes the masses of each table, of which the last is the escape code's.

    Args:
      rows: Those masses.
      lowest: The first symbol of each table.
      digit_bits: The size of the digits that follow an escape in TFC 1. TFC 2 has a gamma code.
    """
    self.count = len(rows)
    self._first = int(min(lowest)) - _SPARE
    symbols = np.arange(self._first, max(lowest + list(map(len, rows))) + _SPARE)
    self._width = len(symbols)
    bits = []
    for masses, start in zip(rows, lowest, strict=True):
      own, escape = -np.log2(np.maximum(masses, 2. ** -60)), len(masses) - 1
      place = symbols - start
      past = np.maximum(np.maximum(-place, place - escape + 1), 1)
      if digit_bits is None:
        extra = 2 * np.floor(np.log2(past)) + 2
      else:
        coded = 2 * past - np.where(place < 0, 1, 2)
        extra = digit_bits * (1 + np.ceil(np.log2(coded + 1) / digit_bits))
      bits.append(np.where((place >= 0) & (place < escape), own[np.clip(place, 0, escape)],
                           own[escape] + extra))
    self._bits = tf.constant(np.concatenate(bits), tf.float32)

  def bits(self, symbols: tf.Tensor, tables: tf.Tensor,
           places: Sequence[tuple[tf.Tensor, int, int]] = ()) -> tf.Tensor:
    """Exact for integers, and interpolated between them.

    Args:
      symbols: Floats.
      tables: The int32 number of each one's table.
      places: To get a gradient for the choice of a table. For each of the coordinates that
        make up its number: the float that rounds to it, its factor, and how many values it has.
    """
    inside = tf.clip_by_value(symbols - self._first, 0., self._width - 2.)
    below = tf.stop_gradient(tf.floor(inside))
    share = inside - below
    column = tf.cast(below, tf.int32)

    def under(tables: tf.Tensor, share: tf.Tensor) -> tf.Tensor:
      start = tables * self._width + column
      lower = tf.gather(self._bits, start)
      return lower + share * (tf.gather(self._bits, start + 1) - lower)

    bits = under(tables, share) + _BITS_PER_STEP_BEYOND * tf.abs(symbols - self._first - inside)
    for place, factor, count in places:
      own = tables // factor % count
      down, up = tf.minimum(own, 1), tf.minimum(count - 1 - own, 1)
      fixed = tf.stop_gradient(share)
      slope = ((under(tables + factor * up, fixed) - under(tables - factor * down, fixed))
               / tf.cast(tf.maximum(down + up, 1), tf.float32))
      bits += slope * (place - tf.stop_gradient(place))
    return bits

"""The range decoder, in plain Python. docs/file-format.md specifies the stream.

Its integers are held in floats, on which Python is twice as quick. All stay below 2^53, so
every step is exact.
"""

import bisect
import itertools

import numpy as np

from tfc_inference import errors

PRECISION = 16
# An escaped distance is two digits, each with a table after the regular ones.
LOW_DIGITS, HIGH_DIGITS = 256, 512
# Besides a sum for each symbol, a table has the precision, a zero and the escape's.
ROW_EXTRA = 3
_WORD = 2 ** PRECISION
# Between two looks at whether the string can hold so many symbols.
_CHUNK = 2 ** 16


def most_bits(length: float) -> float:
  """What a string of this length can hold. Past its end a decoder would read zeros for ever."""
  return 8.1 * length + 128


def lost() -> errors.Error:
  return errors.damaged("the range decoder lost its place")


class Tables:
  """Table `t` covers the `sizes[t]` symbols from `lowest[t]`, and an escape."""

  def __init__(self, cdf: np.ndarray, lowest: np.ndarray, sizes: np.ndarray):
    self.lowest, self.sizes = lowest, sizes
    self.starts, ends = np.flatnonzero(cdf == 0), np.flatnonzero(cdf == _WORD)
    self.medians = np.flatnonzero((cdf[:-1] <= _WORD // 2) & (cdf[1:] > _WORD // 2))
    self.bits = PRECISION - np.log2(np.maximum(np.diff(cdf), 1), dtype=np.float32)
    self.shares = shares = (cdf / _WORD).tolist()
    # For each table: the edges of its median, which most symbols are, and where to look for others.
    self.guesses = np.fromiter(
        ((shares[median], shares[median + 1], (start + 1, end)) for median, start, end
         in zip(self.medians.tolist(), self.starts.tolist(), ends.tolist(), strict=True)), object)

  def reader(self, string: bytes) -> "Reader":
    return Reader(self, string)


class Reader:
  """Gives a string's symbols a part at a time, or raises an `Error`."""

  def __init__(self, tables: Tables, string: bytes):
    self._tables = tables
    self._string = string + bytes(len(string) % 2)
    self._words = itertools.chain(
        np.frombuffer(self._string, ">u2").astype(np.uint16).data, itertools.repeat(0))
    self._bits_left = most_bits(len(string))
    # The string lies `offset` above the start of an interval of this `width`.
    self._offset = float(next(self._words) * _WORD + next(self._words))
    self._width, self._taken = float(_WORD ** 2), 2

  def read(self, indexes: np.ndarray) -> np.ndarray:
    """The next part, as int32 in the shape of its `indexes`."""
    tables, flat = self._tables, indexes.ravel()
    symbols, escapes = np.empty(flat.shape, np.int32), []
    for start in range(0, len(flat), _CHUNK):
      own = flat[start:start + _CHUNK].astype(np.intp)
      places = self._decode(own)
      self._bits_left -= float(tables.bits[places].sum())
      if self._bits_left < 0:
        raise lost()
      places -= tables.starts[own]
      escapes.append(start + np.flatnonzero(places == tables.sizes[own]))
      symbols[start:start + _CHUNK] = places + tables.lowest[own]
    if escapes and len(where := np.concatenate(escapes)):
      digits = np.tile(len(tables.sizes) + np.arange(2), len(where))
      high, low = (self._decode(digits) - tables.starts[digits]).reshape(-1, 2).T
      half, is_below = np.divmod(high * LOW_DIGITS + low, 2)
      symbols[where] = np.where(is_below, tables.lowest[flat[where]] - half - 1,
                                symbols[where] + half)
    return symbols.reshape(indexes.shape)

  def finish(self, result: np.ndarray) -> np.ndarray:
    """Gives `result` if the string ends here, and as an encoder would have ended it."""
    in_view = self._string[2 * self._taken - 4:2 * self._taken].ljust(4, b"\0")
    low = int.from_bytes(in_view, "big") - int(self._offset)
    last_step = next(step for bits in (32, 24, 16) if (step := -low % 2 ** bits) < self._width)
    if 2 * self._taken < len(self._string) or self._offset != last_step:
      raise lost()
    return result

  def _decode(self, indexes: np.ndarray) -> np.ndarray:
    """The place in `cdf` of each symbol's lower edge."""
    # Adding `big` rounds to an integer, so `x - half + big` is the floor of x, plus `big`.
    big, half, word = 1.5 * 2 ** 52, .5 - .5 / _WORD, float(_WORD)
    offset, width, taken = self._offset + big, self._width, self._taken
    shares, words, search = self._tables.shares, self._words, bisect.bisect_left
    guesses = iter(self._tables.guesses[indexes].tolist())
    left, misses, found = guesses.__length_hint__, [], []
    for lower, upper, bounds in guesses:
      below = width * lower - half + big
      above = width * upper - half + big
      if offset < below or offset >= above:
        place = search(shares, (offset - big + 1.) / width, *bounds)
        below = width * shares[place - 1] - half + big
        above = width * shares[place] - half + big
        misses.append(left())
        found.append(place)
      width = above - below
      if width > word:
        offset += big - below
      else:
        offset = (offset - below) * word + next(words) + big
        width *= word
        taken += 1
    self._offset, self._width, self._taken = offset - big, width, taken
    places = self._tables.medians[indexes]
    places[len(indexes) - 1 - np.array(misses, np.intp)] = np.array(found, np.intp) - 1
    return places

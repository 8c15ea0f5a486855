"""The range decoder. docs/file-format.md specifies the stream.

Its inner loop is the C decoder's where the install found a compiler, and plain Python elsewhere.
"""

import bisect
import functools
import itertools

import numpy as np

from tfc_inference import errors, native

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
    self.cdf, self.lowest, self.sizes = np.ascontiguousarray(cdf, np.int32), lowest, sizes
    if not _are_sound(self.cdf, lowest, sizes):
      raise errors.damaged("the model's coding tables do not rise from 0 to 2^16")
    self.starts = np.flatnonzero(self.cdf == 0)
    self.medians = np.flatnonzero((self.cdf[:-1] <= _WORD // 2) & (self.cdf[1:] > _WORD // 2))
    self.bits = PRECISION - np.log2(np.maximum(np.diff(self.cdf), 1), dtype=np.float32)

  @functools.cached_property
  def guesses(self) -> np.ndarray:
    """For each table, as shares of 1: the edges of its median, which most symbols are, and all."""
    shares, ends = (self.cdf / _WORD).tolist(), np.flatnonzero(self.cdf == _WORD).tolist()
    return np.fromiter(
        ((shares[median], shares[median + 1], shares[start:end + 1]) for median, start, end
         in zip(self.medians.tolist(), self.starts.tolist(), ends, strict=True)), object)

  def reader(self, string: bytes) -> "Reader":
    return Reader(self, string)


def _are_sound(cdf: np.ndarray, lowest: np.ndarray, sizes: np.ndarray) -> bool:
  """Whether the tables are as the format says. The compiled search has no other bounds."""
  if not (cdf.ndim == sizes.ndim == 1 and lowest.shape == sizes.shape
          and lowest.dtype == sizes.dtype == np.int32):
    return False
  lengths = np.append(sizes.astype(np.int64) + ROW_EXTRA, [HIGH_DIGITS + 2, LOW_DIGITS + 2])
  ends = np.cumsum(lengths)
  if (lengths.min() <= ROW_EXTRA or ends[-1] != len(cdf)
      or np.any(lowest.clip(-_WORD, _WORD) != lowest)):
    return False
  heads, rises = ends - lengths, np.append(cdf[1:] > cdf[:-1], True)
  rises[heads] = rises[ends - 1] = True
  return bool(rises.all() and np.all(cdf[heads] == PRECISION) and not cdf[heads + 1].any()
              and np.all(cdf[ends - 1] == _WORD))


class Reader:
  """Gives a string's symbols a part at a time, or raises an `Error`."""

  def __init__(self, tables: Tables, string: bytes):
    self._tables = tables
    self._string = string + bytes(len(string) % 2)
    self._bits_left = most_bits(len(string))
    # The string lies `offset` above the start of an interval of this `width`.
    self._taken, self._width = 2, _WORD ** 2
    self._offset = self._in_view()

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
    low = self._in_view() - self._offset
    last_step = next(step for bits in (32, 24, 16) if (step := -low % 2 ** bits) < self._width)
    if 2 * self._taken < len(self._string) or self._offset != last_step:
      raise lost()
    return result

  def _in_view(self) -> int:
    return int.from_bytes(self._string[2 * self._taken - 4:2 * self._taken].ljust(4, b"\0"), "big")

  def _decode(self, indexes: np.ndarray) -> np.ndarray:
    """The place in `cdf` of each symbol's lower edge."""
    places = self._tables.medians[indexes]
    if native.extension:
      self._offset, self._width, self._taken = native.extension.read_places(
          self._string, self._tables.cdf, places, self._offset, self._width, self._taken)
    else:
      misses, found = self._decode_in_python(indexes)
      places[misses] = self._tables.starts[indexes[misses]] + found
    return places

  def _decode_in_python(self, indexes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which symbols are not their table's median, and their places in that table.

    Python is twice as quick on floats. These hold integers below 2^53, so every step is exact.
    """
    # Adding `big` rounds to an integer, so `x - half + big` is the floor of x, plus `big`.
    big, half, word = 1.5 * 2 ** 52, .5 - .5 / _WORD, float(_WORD)
    offset, width, taken = self._offset + big, float(self._width), self._taken
    ahead = np.frombuffer(self._string, ">u2")[taken:taken + len(indexes)]
    words = itertools.chain(ahead.astype(np.uint16).data, itertools.repeat(0))
    guesses = iter(self._tables.guesses[indexes].tolist())
    left, search, misses, found = guesses.__length_hint__, bisect.bisect_left, [], []
    for lower, upper, shares in guesses:
      below = width * lower - half + big
      above = width * upper - half + big
      if offset < below or offset >= above:
        place = search(shares, (offset - big + 1.) / width)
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
    self._offset, self._width, self._taken = int(offset - big), int(width), taken
    return len(indexes) - 1 - np.array(misses, np.intp), np.array(found, np.intp) - 1

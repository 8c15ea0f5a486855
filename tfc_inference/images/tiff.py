"""Reads and changes the tags of a TIFF structure, which EXIF is too.

Pillow would move the maker's notes, whose offsets are absolute, and it reports damage through
`warnings`, which only a program may filter.
"""

import struct
from collections.abc import Sequence

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SHORT, _LONG = 3, 4
# `struct`'s letters for a value, by its type.
_TYPES = {1: "B", 3: "H", 4: "I", 5: "II", 8: "h", 9: "i", 10: "ii", 11: "f", 12: "d", 13: "I",
          16: "Q", 17: "q", 18: "Q"}


class Directory:
  """A table of tags. It raises `struct.error` if there is none.

  Attributes:
    data: The whole structure, which `set` and the like change in place.
    order: Of its bytes, as `struct` writes that.
    start: The table's place in it.
    is_damaged: Whether a tag or its value lies outside it.
  """

  def __init__(self, data: bytes | bytearray, start: int | None = None):
    if data[:4] not in SIGNATURES:
      raise struct.error("not a TIFF structure")
    self.data = data if isinstance(data, bytearray) else bytearray(data)
    self.order = "<" if data.startswith(b"II") else ">"
    # BigTIFF has longer counts and places.
    self._word, self._word_bytes, count_type = ("Q", 8, "Q") if b"+" in data[:4] else ("I", 4, "H")
    self._entry_bytes = 4 + 2 * self._word_bytes
    self.start = self._read(self._word, self._word_bytes)[0] if start is None else start
    first = self.start + struct.calcsize(count_type)
    self._end = first + self._entry_bytes * self._read(count_type, self.start)[0]
    self.is_damaged = self._end > len(data)
    self._places = {}
    for place in range(first, min(self._end, len(data)) - self._entry_bytes + 1, self._entry_bytes):
      if self._value(place)[2] > len(data):
        self.is_damaged = True
      else:
        self._places[self._read("H", place)[0]] = place

  def _read(self, layout: str, place: int) -> tuple[int, ...]:
    if not 0 <= place < len(self.data):
      raise struct.error("a place outside the structure")
    return struct.unpack_from(self.order + layout, self.data, place)

  def _value(self, place: int) -> tuple[int, int, int]:
    """An entry's type, and where its values start and end."""
    kind, count, start = self._read("H" + 2 * self._word, place + 2)
    size = count * struct.calcsize(self.order + _TYPES.get(kind, "B"))
    if size <= self._word_bytes:
      start = place + 4 + self._word_bytes
    return kind, start, start + size

  def __contains__(self, tag: int) -> bool:
    return tag in self._places

  @property
  def opens_in_pillow(self) -> bool:
    return not self.data.startswith(SIGNATURES[3])

  @property
  def next_start(self) -> int:
    """0 after the last table."""
    is_there = self._end + self._word_bytes <= len(self.data)
    return self._read(self._word, self._end)[0] if is_there else 0

  def bytes_of(self, tag: int) -> bytes:
    return bytes(self.data[slice(*self._value(self._places[tag])[1:])]) if tag in self else b""

  def values(self, tag: int) -> Sequence[float]:
    """The numbers of a tag. A fraction over 0 counts as 0."""
    if tag not in self or (kind := self._value(self._places[tag])[0]) not in _TYPES:
      return []
    return [value[0] if len(value) == 1 else value[1] and value[0] / value[1]
            for value in struct.iter_unpack(self.order + _TYPES[kind], self.bytes_of(tag))]

  def get(self, tag: int) -> float | None:
    """The value of a tag that holds one unsigned number."""
    values = self.values(tag)
    return values[0] if len(values) == 1 and 0 <= values[0] < 2 ** 64 else None

  def set(self, tag: int, value: int) -> None:
    """Changes a tag, if it is there, to a 16-bit number."""
    if tag in self:
      struct.pack_into(f"{self.order}H{self._word}HH", self.data, self._places[tag] + 2, _SHORT, 1,
                       value, 0)

  def replace(self, tag: int, values: Sequence[int]) -> None:
    """Changes a tag that is there to 32-bit numbers."""
    packed = struct.pack(f"{self.order}{len(values)}I", *values)
    if len(packed) > self._word_bytes:
      packed = struct.pack(self.order + self._word, self.append(packed))
    struct.pack_into(f"{self.order}H{self._word}{self._word_bytes}s", self.data,
                     self._places[tag] + 2, _LONG, len(values), packed)

  def append(self, data: bytes) -> int:
    """Returns its place."""
    self.data += data
    return len(self.data) - len(data)

  def make_first(self) -> None:
    struct.pack_into(self.order + self._word, self.data, self._word_bytes, self.start)

  def exchange(self, first: int, second: int) -> None:
    """Gives each of two tags the other's value, if both are there."""
    if first in self._places and second in self._places:
      one, other = (slice(self._places[tag] + 2, self._places[tag] + self._entry_bytes)
                    for tag in (first, second))
      self.data[one], self.data[other] = self.data[other], self.data[one]

  def child(self, tag: int) -> "Directory | None":
    start = self.get(tag)
    return None if start is None else Directory(self.data, int(start))

  def unlink_next(self) -> None:
    if self.next_start:
      self.data[self._end:self._end + self._word_bytes] = bytes(self._word_bytes)

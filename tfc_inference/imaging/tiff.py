"""Reads and changes single tags of a TIFF structure, which EXIF is too.

Pillow would move the maker's notes, whose offsets are absolute, and it reports damage through
`warnings`, which only a program may filter.
"""

import struct

from PIL import ExifTags

from tfc_inference.imaging import source

SIGNATURES = (b"II*\0", b"MM\0*")
_SHORT, _LONG, _RATIONAL = 3, 4, 5
# Bytes of a value, by its type.
_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_ENTRY_BYTES = 12


class Directory:
  """A table of tags. It raises `struct.error` if there is none.

  Attributes:
    data: The whole structure, which `set` and the like change in place.
    is_damaged: Whether a tag or its value lies outside it.
  """

  def __init__(self, data: bytes | bytearray, start: int | None = None):
    if data[:4] not in SIGNATURES:
      raise struct.error("not a TIFF structure")
    self.data = data if isinstance(data, bytearray) else bytearray(data)
    self._order = "<" if data.startswith(b"II") else ">"
    start = self._read("I", 4)[0] if start is None else start
    self._end = start + 2 + _ENTRY_BYTES * self._read("H", start)[0]
    self.is_damaged = self._end > len(data)
    self._places = {}
    for place in range(start + 2, min(self._end, len(data)) - _ENTRY_BYTES + 1, _ENTRY_BYTES):
      tag, kind, count, offset = self._read("HHII", place)
      size = count * _SIZES.get(kind, 1)
      if size > 4 and offset + size > len(data):
        self.is_damaged = True
      else:
        self._places[tag] = place

  def _read(self, layout: str, place: int) -> tuple[int, ...]:
    return struct.unpack_from(self._order + layout, self.data, place)

  def get(self, tag: int) -> float | None:
    """The value of a tag that holds one unsigned number."""
    if tag not in self._places:
      return None
    kind, count, offset = self._read("HII", self._places[tag] + 2)
    if count != 1 or kind not in (_SHORT, _LONG, _RATIONAL):
      return None
    if kind == _RATIONAL:
      above, below = self._read("II", offset)
      return above / below if below else None
    return self._read("H" if kind == _SHORT else "I", self._places[tag] + 8)[0]

  def set(self, tag: int, value: int) -> None:
    """Changes a tag, if it is there, to a 16-bit number."""
    if tag in self._places:
      struct.pack_into(self._order + "HIHH", self.data, self._places[tag] + 2, _SHORT, 1, value, 0)

  def exchange(self, first: int, second: int) -> None:
    """Gives each of two tags the other's value, if both are there."""
    if first in self._places and second in self._places:
      one, other = (slice(self._places[tag] + 2, self._places[tag] + _ENTRY_BYTES)
                    for tag in (first, second))
      self.data[one], self.data[other] = self.data[other], self.data[one]

  def child(self, tag: int) -> "Directory | None":
    start = self.get(tag)
    return None if start is None else Directory(self.data, int(start))

  def unlink_next(self) -> None:
    if self._end + 4 <= len(self.data):
      self.data[self._end:self._end + 4] = bytes(4)


def take_apart(data: bytes) -> source.Source:
  result, tags = source.Source(data), Directory(data)
  if tags.is_damaged:
    result.losses.append("a tag is damaged and is left out")
  # Pillow opens only some deep files whose zero is white, and inverts none.
  if (tags.get(ExifTags.Base.PhotometricInterpretation) == 0
      and (tags.get(ExifTags.Base.BitsPerSample) or 1) > 8):
    tags.set(ExifTags.Base.PhotometricInterpretation, 1)
    result.data, result.info["white_is_zero"] = bytes(tags.data), True
  return result

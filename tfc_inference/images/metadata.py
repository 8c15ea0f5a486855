"""EXIF, XMP and resolution: reading them, and applying and resetting the orientation."""

import contextlib
import dataclasses
import io
import re
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference.images import pictures, xmp_packets

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SHORT, _LONG = 3, 4
# `struct`'s letters for a value, by its type.
_TYPES = {1: "B", 3: "H", 4: "I", 5: "II", 8: "h", 9: "i", 10: "ii", 11: "f", 12: "d", 13: "I",
          16: "Q", 17: "q", 18: "Q"}
EXIF_LABEL = b"Exif\0\0"
_Tag = ExifTags.Base
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([1-8])""")
# The tags of a TIFF file that are about the picture and not about how it is stored.
_DESCRIPTIVE_TAGS = (
    _Tag.DocumentName, _Tag.ImageDescription, _Tag.Make, _Tag.Model, _Tag.Software, _Tag.DateTime,
    _Tag.Artist, _Tag.HostComputer, _Tag.Copyright, _Tag.Rating, _Tag.XPTitle, _Tag.XPComment,
    _Tag.XPAuthor, _Tag.XPKeywords, _Tag.XPSubject)
# XMP's thumbnails, and what points to a video, a gain map, or JPEG's extended XMP.
_POINTER = (rb"(?:G?Camera:(?:MicroVideo|MotionPhoto)\w*|G?Container:Directory"
            rb"|(?:hdrgm|HDRGainMap):\w+|xmpNote:HasExtendedXMP|x[am]p:Thumbnails)")
_POINTERS = re.compile(rb"""\s%s\s*=\s*(?:"[^"]*"|'[^']*')|<(%s)\b[^<>]*?(?:/>|>.*?(?:</\1>|\Z))"""
                       % (_POINTER, _POINTER), re.DOTALL)
_XMP_POSITION = re.compile(
    rb"""(?i):(?:GPS(?:Dest)?)?(?:Lat|Long)itude\s*(?:=\s*["']|>)[-+\s0.,/]*[1-9]""")
_POSITION = (ExifTags.GPS.GPSLatitude, ExifTags.GPS.GPSLongitude, ExifTags.GPS.GPSDestLatitude,
             ExifTags.GPS.GPSDestLongitude)
_ASPECT_TOLERANCE = .01
_USUAL_DPI = 72
_DAMAGED = "the EXIF data is damaged, and what cannot be read of it is left out"


class TagDirectory:
  """An image file directory (IFD) of TIFF or EXIF data. Raises `struct.error` if there is none.

  It edits in place, since Pillow would move the maker's notes, whose offsets are absolute.

  Attributes:
    data: The whole structure, which `set` and the like change in place.
    order: Of its bytes, as `struct` writes that.
    start: The table's place in it.
    is_damaged: Whether a tag or its value lies outside it.
  """

  def __init__(self, data: bytes | bytearray, start: int | None = None):
    if data[:4] not in TIFF_SIGNATURES:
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
  def next_start(self) -> int:
    """The offset of the next directory, or 0 after the last."""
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
    """Adds bytes at the end of the structure, and returns their offset."""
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

  def child(self, tag: int) -> "TagDirectory | None":
    start = self.get(tag)
    return None if start is None else TagDirectory(self.data, int(start))

  def unlink_next(self) -> None:
    if self.next_start:
      self.data[self._end:self._end + self._word_bytes] = bytes(self._word_bytes)


def from_info(info: Mapping[Any, Any], losses: list[str]) -> pictures.Metadata:
  """The metadata in Pillow's `info`, or in the options of its `save`. Warns in `losses`."""
  exif, xmp = info.get("exif") or b"", info.get("xmp") or b""
  exif = exif.tobytes() if isinstance(exif, Image.Exif) else exif
  exif = exif.removeprefix(EXIF_LABEL).removeprefix(EXIF_LABEL)
  xmp = xmp_packets.with_texts(xmp.encode() if isinstance(xmp, str) else bytes(xmp),
                               info.get("texts", {}))
  pictures.check_metadata_size(len(exif) + len(xmp) + len(info.get("icc_profile") or b""))
  dpi = pictures.resolution(info.get("dpi"))
  if not exif:
    return pictures.Metadata(b"", xmp, dpi)
  try:
    tags = TagDirectory(exif)
  except struct.error:
    losses.append(_DAMAGED)
    return pictures.Metadata(b"", xmp, dpi)
  if tags.is_damaged:
    losses.append(_DAMAGED)
  return pictures.Metadata(exif, xmp, dpi or resolution(tags).get("dpi"))


def resolution(tags: TagDirectory) -> dict[str, Any]:
  """Pixels per unit, across and down: under "dpi" if the unit is known, else under "aspect"."""
  per_inch = {2: 1., 3: 2.54}.get(int(tags.get(_Tag.ResolutionUnit) or 2))
  pair = pictures.resolution((tags.get(tag) or 0) * (per_inch or 1)
                             for tag in (_Tag.XResolution, _Tag.YResolution))
  return {"dpi" if per_inch else "aspect": pair} if pair else {}


def descriptive_tags(exif: Image.Exif) -> Image.Exif:
  """The tags that can move between another format's EXIF and a TIFF file's own directory."""
  chosen = Image.Exif()
  chosen.update({tag: exif[tag] for tag in _DESCRIPTIVE_TAGS if tag in exif})
  for group in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
    if group in exif:
      chosen[group] = {tag: value for tag, value in exif.get_ifd(group).items()
                       if tag != ExifTags.IFD.Interop}
  return chosen


def of_tiff(data: bytes, losses: list[str]) -> bytes:
  """The EXIF among the tags of a TIFF file."""
  try:
    tags = Image.Exif()
    if data[2:3] == b"+":
      tags.bigtiff, tags.endian = True, "<"
      tags.load_from_fp(io.BytesIO(data), int.from_bytes(data[8:16], "little"))
    else:
      tags.load(data)
    exif = descriptive_tags(tags)
    return exif.tobytes() if exif else b""
  except Exception:  # Pillow raises errors of every type for a tag of the wrong kind.
    losses.append(_DAMAGED)
    return b""


def with_pixel_shape(info: Mapping[Any, Any], found: pictures.Metadata, is_kept: bool,
                     losses: list[str]) -> pictures.Metadata:
  """`found`, with a resolution that gives the pixels' shape. Warns if they lose that shape."""
  aspect = pictures.resolution(info.get("aspect"))
  if found.exif and not aspect and not found.dpi:
    aspect = resolution(TagDirectory(found.exif)).get("aspect")
  for pair in (aspect, found.dpi):
    if pair and abs(pair[0] / pair[1] - 1) > _ASPECT_TOLERANCE:
      if not is_kept:
        losses.append(f"the pixels are not square ({pair[1] / pair[0]:.3g} to 1), and without the "
                      "metadata they will be shown as if they were")
      if pair is found.dpi:
        break
      down = found.dpi[1] if found.dpi else _USUAL_DPI
      return dataclasses.replace(found, dpi=pictures.resolution((down * pair[0] / pair[1], down)))
  return found


def orientation_of(found: pictures.Metadata) -> int:
  """The EXIF orientation, or else XMP's: from 1, which is upright, to 8."""
  value = TagDirectory(found.exif).get(_Tag.Orientation) if found.exif else None
  if value is None and (match := _XMP_ORIENTATION.search(found.xmp)):
    value = int(match[2])
  return int(value) if value and 1 <= value <= 8 else 1


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
  """Rotates and mirrors `[height, width, ...]` as an EXIF orientation asks."""
  if orientation > 4:
    pixels = pixels.swapaxes(0, 1)
  down = -1 if orientation in (3, 4, 7, 8) else 1
  across = -1 if orientation in (2, 3, 6, 7) else 1
  return np.ascontiguousarray(pixels[::down, ::across])


def has_gps(found: pictures.Metadata) -> bool:
  """Whether EXIF or XMP gives a position. Cameras that have none write zeros, or only a version."""
  with contextlib.suppress(struct.error):
    tags = TagDirectory(found.exif).child(ExifTags.IFD.GPSInfo)
    if tags and any(any(tags.values(tag)) for tag in _POSITION):
      return True
  return bool(_XMP_POSITION.search(found.xmp))


def _without_thumbnail(exif: bytes) -> bytes:
  """A thumbnail may show what was cropped away. Nothing after it may move, so it becomes zeros."""
  tags = TagDirectory(exif)
  with contextlib.suppress(struct.error):
    thumbnail = TagDirectory(tags.data, tags.next_start or len(exif))
    is_jpeg = _Tag.JpegIFOffset in thumbnail
    start, size = (int(thumbnail.get(tag) or 0) for tag in (
        (_Tag.JpegIFOffset, _Tag.JpegIFByteCount) if is_jpeg
        else (_Tag.StripOffsets, _Tag.StripByteCounts)))
    # In edited files the offset is often wrong.
    if exif.startswith(b"\xff\xd8", start) if is_jpeg else start > thumbnail.start > tags.start:
      tags.data[start:start + size] = bytes(size if start + size < len(exif) else 0)
  tags.unlink_next()
  return bytes(tags.data)


def reset(found: pictures.Metadata, orientation: int) -> pictures.Metadata:
  """The metadata for a picture to which that orientation was applied, and that stands alone."""
  xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", _POINTERS.sub(b"", found.xmp))
  found = dataclasses.replace(found, xmp=xmp)
  if orientation > 4 and found.dpi:
    found = dataclasses.replace(found, dpi=(found.dpi[1], found.dpi[0]))
  if not found.exif:
    return found
  tags = TagDirectory(_without_thumbnail(found.exif))
  if tags.get(_Tag.Orientation) != 1:
    tags.set(_Tag.Orientation, 1)
  if orientation > 4:
    tags.exchange(_Tag.XResolution, _Tag.YResolution)
    tags.exchange(_Tag.ImageWidth, _Tag.ImageLength)
    with contextlib.suppress(struct.error):
      if details := tags.child(ExifTags.IFD.Exif):
        details.exchange(_Tag.ExifImageWidth, _Tag.ExifImageHeight)
  return dataclasses.replace(found, exif=bytes(tags.data))


def with_size(found: pictures.Metadata, height: int, width: int) -> pictures.Metadata:
  """The metadata of a picture that was scaled to this size."""
  with contextlib.suppress(struct.error):
    tags = TagDirectory(found.exif)
    for directory in filter(None, [tags, tags.child(ExifTags.IFD.Exif)]):
      for tag, side in ((_Tag.ImageWidth, width), (_Tag.ImageLength, height),
                        (_Tag.ExifImageWidth, width), (_Tag.ExifImageHeight, height)):
        if tag in directory:
          directory.replace(tag, [side])
    return dataclasses.replace(found, exif=bytes(tags.data))
  return found

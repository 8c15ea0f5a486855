"""EXIF, XMP and the resolution: finding them, and turning a picture upright by them."""

import contextlib
import dataclasses
import io
import re
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference.images import attachments, pictures, tiff

EXIF_LABEL = b"Exif\0\0"
_Tag = ExifTags.Base
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([1-8])""")
# The tags of a TIFF file that are about the picture and not about how it is stored.
_DESCRIPTIVE_TAGS = (
    _Tag.DocumentName, _Tag.ImageDescription, _Tag.Make, _Tag.Model, _Tag.Software, _Tag.DateTime,
    _Tag.Artist, _Tag.HostComputer, _Tag.Copyright, _Tag.Rating, _Tag.XPTitle, _Tag.XPComment,
    _Tag.XPAuthor, _Tag.XPKeywords, _Tag.XPSubject)
_MOST_STRETCH = .01
_DAMAGED = "the EXIF data is damaged, and what cannot be read of it is left out"


def from_info(info: Mapping[Any, Any], losses: list[str]) -> pictures.Metadata:
  """Takes Pillow's `info`, or the options of its `save`."""
  exif, xmp = info.get("exif") or b"", info.get("xmp") or b""
  exif = exif.tobytes() if isinstance(exif, Image.Exif) else exif
  exif = exif.removeprefix(EXIF_LABEL).removeprefix(EXIF_LABEL)
  xmp = xmp.encode() if isinstance(xmp, str) else bytes(xmp)
  pictures.check_metadata_size(len(exif) + len(xmp) + len(info.get("icc_profile") or b""))
  dpi = pictures.resolution(info.get("dpi"))
  if not exif:
    return pictures.Metadata(b"", xmp, dpi)
  try:
    tags = tiff.Directory(exif)
  except struct.error:
    losses.append(_DAMAGED)
    return pictures.Metadata(b"", xmp, dpi)
  if tags.is_damaged:
    losses.append(_DAMAGED)
  return pictures.Metadata(exif, xmp, dpi or _resolution(tags))


def _resolution(tags: tiff.Directory) -> tuple[float, float] | None:
  per_inch = {2: 1., 3: 2.54}.get(int(tags.get(_Tag.ResolutionUnit) or 2), 0)
  return pictures.resolution(
      (tags.get(tag) or 0) * per_inch for tag in (_Tag.XResolution, _Tag.YResolution))


def descriptive_tags(exif: Image.Exif) -> Image.Exif:
  """Those that can move between the EXIF of another format and a TIFF file's own tags."""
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


def check_pixel_shape(info: Mapping[Any, Any], found: pictures.Metadata, is_kept: bool,
                      losses: list[str]) -> None:
  """A viewer that heeds two unequal resolutions shows another shape without them."""
  aspect = pictures.resolution(info.get("aspect"))
  if found.exif and not aspect and not found.dpi:
    tags = tiff.Directory(found.exif)
    aspect = pictures.resolution([tags.get(_Tag.XResolution), tags.get(_Tag.YResolution)])
  for pair, advice in ((aspect, ""), (None if is_kept else found.dpi,
                                      "; --keep_metadata keeps their shape")):
    if pair and abs(pair[0] / pair[1] - 1) > _MOST_STRETCH:
      losses.append(f"the pixels are not square ({pair[1] / pair[0]:.3g} to 1) and will be shown "
                    f"as if they were{advice}")
      return


def orientation(found: pictures.Metadata) -> int:
  """From 1, which is upright, to 8."""
  value = tiff.Directory(found.exif).get(_Tag.Orientation) if found.exif else None
  if value is None and (match := _XMP_ORIENTATION.search(found.xmp)):
    value = int(match[2])
  return int(value) if value and 1 <= value <= 8 else 1


def upright(pixels: np.ndarray, turn: int) -> np.ndarray:
  """Applies an orientation."""
  if turn > 4:
    pixels = pixels.swapaxes(0, 1)
  down = -1 if turn in (3, 4, 7, 8) else 1
  across = -1 if turn in (2, 3, 6, 7) else 1
  return np.ascontiguousarray(pixels[::down, ::across])


def reset(found: pictures.Metadata, turn: int) -> pictures.Metadata:
  """The metadata for a picture to which that orientation was applied."""
  xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", attachments.without_pointers(found.xmp))
  found = dataclasses.replace(found, xmp=xmp)
  if turn > 4 and found.dpi:
    found = dataclasses.replace(found, dpi=(found.dpi[1], found.dpi[0]))
  if not found.exif or turn == orientation(found) == 1:
    return found
  tags = tiff.Directory(found.exif)
  tags.set(_Tag.Orientation, 1)
  tags.unlink_next()  # The thumbnail, which is not turned.
  if turn > 4:
    tags.exchange(_Tag.XResolution, _Tag.YResolution)
    tags.exchange(_Tag.ImageWidth, _Tag.ImageLength)
    with contextlib.suppress(struct.error):
      if details := tags.child(ExifTags.IFD.Exif):
        details.exchange(_Tag.ExifImageWidth, _Tag.ExifImageHeight)
  return dataclasses.replace(found, exif=bytes(tags.data))

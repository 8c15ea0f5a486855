"""Finds the picture in a TIFF file, and chooses who decodes it."""

import functools
import io
import struct
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin

from tfc_inference import errors
from tfc_inference.images import colour, jpeg, metadata, opening, source, tiff_samples

DEVELOPED = (f"the camera raw data is developed with standard settings, and {source.REDUCED}; "
             "keep the original to edit it")
# The EXIF orientation for each of LibRaw's.
_RAW_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)
_SRGB_CURVE = (2.4, 12.92)
_Tag = ExifTags.Base
_WHITE_IS_ZERO, _GRAY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_PLAIN, _JPEG, _DEFLATE = 1, 7, 8
_FAX = (2, 3, 4)
_FAX_FILLER = b"\x26\xae\x5b" * 8
_PREVIEW, _MASK = 1, 4  # Bits of NewSubfileType.
_SENSOR_KINDS = (32803, 34892)
_CAMERA_COMPRESSIONS = (262, 32767, 32769, 32770, 32772, 34316, 34713, 65000, 65535)
_PHOTOSHOP_LAYERS = 37724
_MOST_DIRECTORIES = 64
# The layouts of whole, unsigned samples in one plane that Pillow reads rightly: the colour
# model, the samples of a pixel, their bits, and what those after the colours are.
CHECKED = {
    *((kind, 1, bits, ()) for kind in (_WHITE_IS_ZERO, _GRAY, _PALETTE) for bits in (1, 2, 4, 8)),
    (_GRAY, 1, 16, ()), (_GRAY, 2, 8, (2,)), (_RGB, 3, 8, ()), (_RGB, 3, 16, ()),
    (_RGB, 4, 8, ()), (_RGB, 4, 8, (2,)), (_RGB, 4, 16, (2,)), (_CMYK, 4, 8, ()),
    (_YCBCR, 3, 8, ()), (_LAB, 3, 8, ())}
_CHECKED_COMPRESSIONS = (*_FAX, _JPEG, *tiff_samples.COMPRESSIONS)


def take_apart_raw(data: bytes) -> source.Source:
  rawpy = source.library("camera raw", "rawpy")
  file = rawpy.RawPy()
  unreadable = errors.Error("this camera raw file is cut short, or of a kind that LibRaw does not "
                            "know; export the picture as PNG")
  try:
    file.open_buffer(io.BytesIO(data))
    sizes = file.sizes
  except rawpy.LibRawError as error:
    raise unreadable from error
  result = source.Source(data, losses=[DEVELOPED], turn=_RAW_ORIENTATIONS[sizes.flip & 7])

  def read() -> source.Samples:
    with file:
      try:
        file.unpack()
        values = file.postprocess(use_camera_wb=True, gamma=_SRGB_CURVE, user_flip=0)
      except rawpy.LibRawError as error:
        raise unreadable from error
      if not data.startswith(metadata.TIFF_SIGNATURES):
        result.info |= _preview_metadata(file, rawpy)
    values = np.atleast_3d(values)
    return source.Samples(values, "L" if values.shape[2] == 1 else "RGB")

  # The developed picture is sRGB, whatever the camera's EXIF says of its own JPEG.
  result.info |= {"srgb": 0, "is_raw": True}
  result.reader = source.Reader((sizes.height, sizes.width), read)
  return result


def _preview_metadata(file: Any, rawpy: Any) -> dict[str, bytes]:
  try:
    preview = file.extract_thumb()
    info = jpeg.take_apart(preview.data).info if isinstance(preview.data, bytes) else {}
  except (rawpy.LibRawError, errors.Error):
    return {}
  return {key: info[key] for key in ("exif", "xmp") if key in info}


def take_apart(data: bytes) -> source.Source:
  first = metadata.TagDirectory(data)
  others, is_cut = _others(first)
  if _is_raw(first, others):
    return take_apart_raw(data)
  result, tags = source.Source(data), first
  if _role(first) & _PREVIEW:
    if whole := [each for each in others if not _role(each) & (_PREVIEW | _MASK)]:
      tags = whole[0]
      tags.make_first()
    elif is_cut:
      raise errors.damaged("only a preview is left")
    else:
      result.losses.append("the file marks its picture as the preview of a larger one")
  _note(first, result)
  _note(tags, result)
  for each in [first, *others]:
    if each is not tags and _role(each) & _MASK:
      result.losses.append("the transparency mask is left out")
    elif each is not tags and not _role(each) & _PREVIEW:
      result.losses.append(source.MORE_FRAMES)
  if is_cut:
    result.losses.append(source.MORE_FRAMES)
  _choose_decoder(tags, result)
  return result


def _role(tags: metadata.TagDirectory) -> int:
  return int(tags.get(_Tag.NewSubfileType) or tags.get(_Tag.SubfileType) == 2)


def _others(first: metadata.TagDirectory) -> tuple[list[metadata.TagDirectory], bool]:
  """The directories after and below the first, and whether one of them is missing."""
  found, seen, is_cut = [first], {0, first.start}, False
  for tags in found:
    for start in (*tags.values(_Tag.SubIFDs)[:_MOST_DIRECTORIES], tags.next_start):
      if start not in seen and len(found) < _MOST_DIRECTORIES:
        seen.add(int(start))
        try:
          found.append(metadata.TagDirectory(first.data, int(start)))
        except struct.error:
          is_cut = True
  return found[1:], is_cut


def _is_raw(first: metadata.TagDirectory, others: list[metadata.TagDirectory]) -> bool:
  """An exported TIFF file may have kept some of a raw file's tags."""
  if _Tag.DNGVersion in first and (_Tag.SubIFDs in first or _role(first) & _PREVIEW):
    return True
  return any(tags.get(_Tag.PhotometricInterpretation) in _SENSOR_KINDS
             or tags.get(_Tag.Compression) in _CAMERA_COMPRESSIONS
             or (_Tag.CFARepeatPatternDim in tags and (tags.get(_Tag.SamplesPerPixel) or 1) == 1)
             for tags in [first, *others])


def _note(tags: metadata.TagDirectory, result: source.Source) -> None:
  if tags.is_damaged:
    result.losses.append("a tag is damaged and is left out")
  if (turn := tags.get(_Tag.Orientation)) in range(1, 9):
    result.turn = int(turn or 1)
  for key, tag in (("icc_profile", _Tag.InterColorProfile), ("xmp", _Tag.XMLPacket)):
    if found := tags.bytes_of(tag):
      result.info[key] = found
  if profile := colour.profile_from_tags(tags):
    result.info["implied_profile"] = profile
  if most := tags.values(_Tag.MaxSampleValue):
    result.info["significant_bits"] = int(max(most)).bit_length()
  across, down = tags.get(_Tag.XResolution), tags.get(_Tag.YResolution)
  if across and down:
    per_inch = {2: 1., 3: 2.54}.get(int(tags.get(_Tag.ResolutionUnit) or 2))
    result.info["dpi" if per_inch else "aspect"] = across * (per_inch or 1), down * (per_inch or 1)
  if _PHOTOSHOP_LAYERS in tags:
    result.losses.append("the layers are merged")


def _choose_decoder(tags: metadata.TagDirectory, result: source.Source) -> None:
  layout = tiff_samples.Layout.of(tags)
  tiff_samples.check_pieces(layout, len(tags.data))
  if layout.kind == _CMYK and (tags.get(_Tag.InkSet) or 1) != 1:
    raise source.unsupported("TIFF with other inks than CMYK")
  is_checked = (
      (layout.kind, layout.samples, layout.bits, layout.extras) in CHECKED
      and layout.number == "u" and not layout.is_planar and tags.opens_in_pillow
      and layout.compression in _CHECKED_COMPRESSIONS)
  if layout.samples > len(layout.mode or "YCC") + layout.has_alpha and layout.kind != _PALETTE:
    result.losses.append(source.MORE_CHANNELS)
  if not is_checked and layout.is_plain:
    result.info["white_is_zero"] = layout.kind == _WHITE_IS_ZERO
    result.reader = source.Reader(layout.size, lambda: tiff_samples.read(tags, layout))
    return
  if not is_checked:
    if not tags.opens_in_pillow or not _is_known_to_pillow(layout):
      raise source.unsupported(f"TIFF with {layout}")
    result.losses.append(source.unchecked(f"TIFF with {layout}"))
  _prepare_for_pillow(tags, layout, result)


def _is_known_to_pillow(layout: tiff_samples.Layout) -> bool:
  """It reads uncompressed planes as if each had 8 bits."""
  if layout.is_planar and layout.compression == _PLAIN and layout.bits != 8:
    return False
  return layout.compression in TiffImagePlugin.COMPRESSION_INFO and (
      layout.kind is None or layout.compression == 6
      or any((key[1] or _GRAY, key[4]) == (layout.kind or _GRAY, (layout.bits,) * layout.samples)
             for key in TiffImagePlugin.OPEN_INFO))


def _prepare_for_pillow(tags: metadata.TagDirectory, layout: tiff_samples.Layout,
                        result: source.Source) -> None:
  if result.turn:  # libtiff turns some files, and Pillow then turns them again.
    tags.set(_Tag.Orientation, 1)
  if layout.samples == 1:
    tags.set(_Tag.PlanarConfiguration, 1)
  # Pillow opens only some deep files whose zero is white, and inverts none.
  if layout.kind == _WHITE_IS_ZERO and layout.bits > 8:
    tags.set(_Tag.PhotometricInterpretation, _GRAY)
    result.info["white_is_zero"] = True
  shades = tags.values(_Tag.ColorMap)
  if layout.kind == _PALETTE and 0 < max(shades, default=0) < 256:
    # Old programs wrote 8 bits where 16 belong, and libtiff allows for that.
    def with_palette(image: Image.Image) -> Image.Image:
      image.putpalette(bytes(map(int, shades)), "RGB;L")
      return image
    result.mend = with_palette
  if layout.kind == _YCBCR and layout.compression == _PLAIN and layout.samples == 3:
    # Pillow leaves only compressed files to libtiff, which knows of subsampled colour.
    _change_pieces(tags, layout, lambda piece: zlib.compress(piece, 0))
    tags.replace(_Tag.Compression, [_DEFLATE])
  tags.unlink_next()
  result.data = bytes(tags.data)
  if layout.lengths and layout.compression in (_JPEG, *_FAX):
    check = _check_jpeg if layout.compression == _JPEG else _check_fax
    result.check_whole = functools.partial(check, tags, layout)


def _pieces(tags: metadata.TagDirectory, layout: tiff_samples.Layout) -> list[bytes]:
  places = list(zip(layout.starts, layout.lengths, strict=False))
  if not places or sum(length for _, length in set(places)) > len(tags.data):
    raise errors.damaged("pixels are missing")
  # Equal tiles may share their bytes.
  pieces = {(start, size): bytes(tags.data[start:start + size]) for start, size in set(places)}
  return [pieces[place] for place in places]


def _change_pieces(tags: metadata.TagDirectory, layout: tiff_samples.Layout,
                   change: Callable[[bytes], bytes]) -> None:
  pieces = _pieces(tags, layout)
  changed = {piece: change(piece) for piece in set(pieces)}
  starts = {piece: tags.append(changed[piece]) for piece in changed}
  starts_tag, lengths_tag = tiff_samples.piece_tags(tags)
  tags.replace(lengths_tag, [len(changed[piece]) for piece in pieces])
  tags.replace(starts_tag, [starts[piece] for piece in pieces])


def _check_jpeg(tags: metadata.TagDirectory, layout: tiff_samples.Layout) -> None:
  """libtiff, like libjpeg, fills in gray for what a strip or a tile lacks."""
  tables = tags.bytes_of(_Tag.JPEGTables)[2:-2]
  # Pillow opens no JPEG of two channels.
  for piece in set(_pieces(tags, layout)) if layout.samples != 2 else ():
    jpeg.take_apart(piece[:2] + tables + piece[2:]).check_whole()


def _check_fax(tags: metadata.TagDirectory, layout: tiff_samples.Layout) -> None:
  """libtiff makes up the rows of a strip that ends early. A whole one reads no filler."""
  def pixels() -> bytes:
    with opening.header(bytes(tags.data)) as image:
      opening.load(image)
      return image.tobytes()

  plain = pixels()
  _change_pieces(tags, layout, lambda piece: piece + _FAX_FILLER)
  if pixels() != plain:
    raise errors.damaged("pixels are missing")

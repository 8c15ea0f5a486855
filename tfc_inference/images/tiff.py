"""TIFF files, and camera raw files, most of which are TIFF too.

Pillow decodes plain 8-bit layouts, so that `decompress` checks its output with no other library,
and fax, JPEG, YCbCr and palettes. tifffile decodes all other samples, and LibRaw a sensor's.
"""

import functools
import io
import logging
import math
import re
import struct
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, TiffImagePlugin

from tfc_inference import errors
from tfc_inference.images import colour, jpeg, metadata, opening, pictures, source

_Tag = ExifTags.Base
_Tags = metadata.TagDirectory
_WHITE_IS_ZERO, _GRAY, _RGB, _PALETTE, _CMYK, _YCBCR, _SIGNED_LAB, _LAB = 0, 1, 2, 3, 5, 6, 8, 9
_MODES = {None: "L", _WHITE_IS_ZERO: "L", _GRAY: "L", _RGB: "RGB", _CMYK: "CMYK",
          _SIGNED_LAB: "LAB", _LAB: "LAB"}
_PLAIN, _JPEG, _DEFLATE, _PACK_BITS, _FAX = 1, 7, 8, 32773, (2, 3, 4)
_ZSTANDARD = 50000  # Some of Pillow's wheels lack it.
# With LZW, deflate's other number and LZMA, these know nothing of pixels.
_BYTE_COMPRESSIONS = (_PLAIN, _DEFLATE, _PACK_BITS, 5, 32946, 34925, _ZSTANDARD)
_FAX_FILLER = b"\x26\xae\x5b" * 8
_PREVIEW, _MASK = 1, 4  # Bits of NewSubfileType.
_PHOTOSHOP_LAYERS, _IMAGE_DEPTH = 37724, 32997
_STACK = re.compile(rb"ImageJ=.*\nimages=(?!1\n)")
_MOST_DIRECTORIES = _MOST_SAMPLES = 64
# The layouts of unsigned, interleaved samples that are left to Pillow: the photometric
# interpretation, the samples of a pixel, their bits, and ExtraSamples.
CHECKED = {
    *((kind, 1, bits, ()) for kind in (_WHITE_IS_ZERO, _GRAY, _PALETTE) for bits in (1, 2, 4, 8)),
    (_GRAY, 2, 8, (2,)), (_RGB, 3, 8, ()), (_RGB, 4, 8, ()), (_RGB, 4, 8, (2,)), (_CMYK, 4, 8, ()),
    (_YCBCR, 3, 8, ()), (_SIGNED_LAB, 3, 8, ())}
_SENSOR_KINDS = (32803, 34892)
_CAMERA_COMPRESSIONS = (262, 32767, 32769, 32770, 32772, 34316, 34713, 65000, 65535)
_DEVELOPED = (f"the camera raw data is developed with standard settings, and {source.REDUCED}; "
              "keep the original to edit it")
_RAW_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, for each of LibRaw's.
_SRGB_CURVE = (2.4, 12.92)


def take_apart(data: bytes) -> source.Source:
  """Finds the main image in a TIFF file, reads its tags, and chooses its decoder."""
  first = _Tags(data)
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
      result.losses.append(
          source.Notice("the file marks its picture as the preview of a larger one"))
  _note(first, result)
  _note(tags, result)
  for each in [first, *others]:
    if each is not tags and _role(each) & _MASK:
      result.losses.append(source.Severe("the transparency mask is left out"))
    elif each is not tags and not _role(each) & _PREVIEW:
      result.losses.append(source.MORE_FRAMES)
  # A volume, and a stack of ImageJ's, may have all its planes under one directory.
  if (is_cut or _number(tags, _IMAGE_DEPTH) > 1
      or _STACK.match(tags.bytes_of(_Tag.ImageDescription))):
    result.losses.append(source.MORE_FRAMES)
  _choose_decoder(tags, result)
  return result


def _role(tags: _Tags) -> int:
  """The `_PREVIEW` and `_MASK` bits of a directory."""
  return int(tags.get(_Tag.NewSubfileType) or tags.get(_Tag.SubfileType) == 2)


def _others(first: _Tags) -> tuple[list[_Tags], bool]:
  """The directories after and below the first, and whether one of them is missing."""
  found, seen, is_cut = [first], {0, first.start}, False
  for tags in found:
    for start in (*tags.values(_Tag.SubIFDs)[:_MOST_DIRECTORIES], tags.next_start):
      if start not in seen and len(found) < _MOST_DIRECTORIES:
        seen.add(int(start))
        try:
          found.append(_Tags(first.data, int(start)))
        except struct.error:
          is_cut = True
  return found[1:], is_cut


def _is_raw(first: _Tags, others: list[_Tags]) -> bool:
  """Whether the file holds a sensor's data. An exported TIFF may keep some of a raw file's tags."""
  if _Tag.DNGVersion in first and (_Tag.SubIFDs in first or _role(first) & _PREVIEW):
    return True
  return any(tags.get(_Tag.PhotometricInterpretation) in _SENSOR_KINDS
             or tags.get(_Tag.Compression) in _CAMERA_COMPRESSIONS
             or (_Tag.CFARepeatPatternDim in tags and (tags.get(_Tag.SamplesPerPixel) or 1) == 1)
             for tags in [first, *others])


def _note(tags: _Tags, result: source.Source) -> None:
  if tags.is_damaged:
    result.losses.append(source.Notice("a tag is damaged and is left out"))
  if (orientation := tags.get(_Tag.Orientation)) in range(1, 9):
    result.orientation = int(orientation or 1)
  for key, tag in (("icc_profile", _Tag.InterColorProfile), ("xmp", _Tag.XMLPacket)):
    if found := tags.bytes_of(tag):
      result.info[key] = found
  if texts := jpeg.iptc_texts(tags.bytes_of(_Tag.IPTCNAA)):
    result.info["texts"] = texts
  if profile := colour.profile_from_tags(tags):
    result.info["implied_profile"] = profile
  if most := tags.values(_Tag.MaxSampleValue):
    result.info["significant_bits"] = int(max(most)).bit_length()
  result.info |= metadata.resolution(tags)
  if _PHOTOSHOP_LAYERS in tags:
    result.losses.append("the layers are merged")


def _number(tags: _Tags, tag: int, default: int = 1) -> int:
  """The first value of a tag, or `default` if that is missing or 0."""
  return int((tags.values(tag) or [0])[0]) or default


def _choose_decoder(tags: _Tags, result: source.Source) -> None:
  """Sets `result` up for tifffile or for Pillow, or raises an `Error` if neither can do."""
  size = _number(tags, _Tag.ImageLength, 0), _number(tags, _Tag.ImageWidth, 0)
  if not all(size) or not tags.values(_segment_tags(tags)[0]):
    raise errors.damaged("no pixels")
  pictures.check_size(*size)
  kind: Any = tags.get(_Tag.PhotometricInterpretation)
  samples, bits, compression = (_number(tags, tag) for tag in (
      _Tag.SamplesPerPixel, _Tag.BitsPerSample, _Tag.Compression))
  is_planar = samples > 1 and tags.get(_Tag.PlanarConfiguration) == 2
  layout = (f"TIFF with {samples} x {bits} bits{' in planes' * is_planar}, colour model {kind} and "
            f"compression {compression}")
  if len(set(tags.values(_Tag.BitsPerSample)[:samples])) > 1:
    raise source.unsupported("TIFF whose channels differ in depth")
  if kind == _CMYK and _number(tags, _Tag.InkSet) != 1:
    raise source.unsupported("TIFF with other inks than CMYK")
  colours, extras = len(_MODES.get(kind, "YCC")), tuple(tags.values(_Tag.ExtraSamples))
  # A single extra sample that the file does not describe is alpha.
  roles = extras[:max(samples - colours, 0)] or (2,) * (samples == colours + 1)
  alpha = [colours + index for index, role in enumerate(roles) if role][:1]
  if samples > colours + len(alpha) and kind != _PALETTE:
    result.losses.append(source.MORE_CHANNELS)
  opens_in_pillow = not tags.data.startswith(b"MM\0+")
  is_known = compression in (*_BYTE_COMPRESSIONS, *_FAX, _JPEG)
  is_checked = ((kind, samples, bits, extras) in CHECKED and is_known and opens_in_pillow
                and not is_planar and _number(tags, _Tag.SampleFormat) == 1)
  for_tifffile = (not is_checked and kind in _MODES and colours <= samples <= _MOST_SAMPLES
                  and (kind is not None or samples == 1)
                  and (bits > 8 or (bits == 8 and compression in _BYTE_COMPRESSIONS)))
  if for_tifffile or compression == _PLAIN:
    _check_segments(tags, size, samples if is_planar else 1,
                    samples * bits if kind in _MODES and compression == _PLAIN else 0)
  if not is_checked and not (for_tifffile and kind is not None
                             and compression in _BYTE_COMPRESSIONS):
    result.losses.append(source.unchecked(layout))
  if compression == _ZSTANDARD and not for_tifffile:
    unpack = source.library("Zstandard TIFF", "imagecodecs").zstd_decode
    rows, columns = _segment_size(tags, size)
    room = rows * -(-columns * min(samples, 4) * min(bits, 8) // 8)
    _change_segments(tags, lambda segment: zlib.compress(unpack(segment, out=room), 1))
    compression = _DEFLATE
    tags.replace(_Tag.Compression, [compression])
  if result.orientation:  # libtiff orients some files, and Pillow then does so again.
    tags.set(_Tag.Orientation, 1)
  tags.unlink_next()
  if for_tifffile:
    matte = 0 if alpha and roles[alpha[0] - colours] == 1 else None
    result.info["white_is_zero"] = kind == _WHITE_IS_ZERO
    result.size, result.read = size, lambda: source.Samples(
        _decode(tags, result.info)[..., [*range(colours), *alpha]], _MODES[kind], matte)
  elif (opens_in_pillow and compression in TiffImagePlugin.COMPRESSION_INFO and bits <= 8
        and not (is_planar and compression == _PLAIN and bits < 8)):
    _prepare_for_pillow(tags, result)
  else:
    raise source.unsupported(layout)


def _segment_tags(tags: _Tags) -> tuple[int, int]:
  """The tags of the offsets and of the lengths of the segments, which are strips or tiles."""
  if _Tag.TileOffsets in tags:
    return _Tag.TileOffsets, _Tag.TileByteCounts
  return _Tag.StripOffsets, _Tag.StripByteCounts


def _segment_size(tags: _Tags, size: tuple[int, int]) -> tuple[int, int]:
  """The rows and columns of a whole segment, in an image of that height and width."""
  rows = _number(tags, _Tag.TileLength, min(_number(tags, _Tag.RowsPerStrip, size[0]), size[0]))
  columns = _number(tags, _Tag.TileWidth, size[1])
  pictures.check_size(rows, columns)
  return rows, columns


def _check_segments(tags: _Tags, size: tuple[int, int], planes: int, bits_per_pixel: int) -> None:
  """Raises an `Error` for missing segments, which tifffile and Pillow would leave black.

  `size` is the height and width. `bits_per_pixel` is what the segments hold, or 0 if unknown.
  """
  rows, columns = _segment_size(tags, size)
  count = planes * -(-size[0] // rows) * -(-size[1] // columns)
  starts, lengths = (tags.values(tag)[:count] for tag in _segment_tags(tags))
  is_cut = _number(tags, _Tag.Compression) != _PLAIN and any(
      not 0 < length <= len(tags.data) - at for at, length in zip(starts, lengths, strict=False))
  if (sum(0 < start < len(tags.data) for start in starts) < count or is_cut
      or (len(lengths) > 1 and sum(lengths) < size[0] * size[1] * bits_per_pixel // 8)):
    raise errors.damaged("pixels are missing")


def _decode(tags: _Tags, info: dict[str, Any]) -> np.ndarray:
  """The first image by tifffile, as `[height, width, samples]`. Its `info` is updated to fit."""
  tifffile = source.library("TIFF", "tifffile")
  if _number(tags, _Tag.Compression) in (_PLAIN, _PACK_BITS):  # libtiff ignores it for these.
    tags.set(_Tag.Predictor, 1)
  log, drop = logging.getLogger("tifffile"), lambda record: False
  log.addFilter(drop)  # Damaged tags have a warning of ours.
  try:
    with tifffile.TiffFile(io.BytesIO(tags.data), is_lsm=False, is_ndpi=False,
                           is_scanimage=False) as file:
      page = file.pages.first
      if page.dtype is None or page.dtype.kind == "c":
        raise source.unsupported("TIFF with this type of samples")
      if page.compression in _BYTE_COMPRESSIONS:
        _check_lengths(page, tags, tifffile.TIFF.DECOMPRESSORS[page.compression])
      planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
  finally:
    log.removeFilter(drop)
  values = np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)
  if values.dtype.kind == "u" and page.bitspersample < 8 * values.itemsize:
    values = source.full_range(values, page.bitspersample, np.uint16)
    info |= {"significant_bits": 0, "may_be_dark": True}
  if page.photometric in (_SIGNED_LAB, _LAB) and (values.dtype.kind == "f" or values.itemsize > 2):
    raise source.unsupported("TIFF with Lab of over 16 bits")
  if page.photometric == _SIGNED_LAB:
    values = values.view(f"u{values.itemsize}")
    values[..., 1:3] ^= 1 << (8 * values.itemsize - 1)
  return values


def _check_lengths(page: Any, tags: _Tags, decompress: Callable[..., bytes]) -> None:
  """Raises an `Error` for a segment of too few samples, which tifffile may pad with black."""
  room = page.dtype.itemsize * math.prod(page.chunks)
  if page.compression == _PLAIN or _segment_tags(tags)[1] not in tags:
    # Some writers give wrong lengths or none. Compression adds less than this bound allows.
    most = room if page.compression == _PLAIN else 2 * room + 1024
    page.databytecounts = tuple(min(most, len(tags.data) - at) for at in page.dataoffsets)
  for index in range(math.prod(page.chunked)):
    start, (_, rows, columns, samples) = page.dataoffsets[index], page.decode(None, index)[2]
    segment = bytes(tags.data[start:start + page.databytecounts[index]])
    if page.fillorder == 2:
      segment = source.library("TIFF", "imagecodecs").bitorder_decode(segment)
    if len(decompress(segment, out=room)) < rows * -(-columns * samples * page.bitspersample // 8):
      raise errors.damaged("pixels are missing")


def _prepare_for_pillow(tags: _Tags, result: source.Source) -> None:
  """Gives `result` the file with the changes that Pillow needs to read it rightly."""
  kind, compression = tags.get(_Tag.PhotometricInterpretation), _number(tags, _Tag.Compression)
  if _number(tags, _Tag.SamplesPerPixel) == 1:
    tags.set(_Tag.PlanarConfiguration, 1)
  elif kind == _YCBCR and compression == _PLAIN:
    # Pillow leaves only compressed files to libtiff, which knows of subsampled colour.
    _change_segments(tags, lambda segment: zlib.compress(segment, 0))
    tags.replace(_Tag.Compression, [_DEFLATE])
  shades = tags.values(_Tag.ColorMap)
  if kind == _PALETTE and 0 < max(shades, default=0) < 256:
    # Old programs wrote 8 bits where 16 belong, and libtiff allows for that.
    tags.replace(_Tag.ColorMap, [257 * int(shade) for shade in shades])
  result.data = bytes(tags.data)
  if compression in (_JPEG, *_FAX) and _segment_tags(tags)[1] in tags:
    check = _check_jpeg if compression == _JPEG else _check_fax
    result.check_whole = functools.partial(check, tags)


def _segments(tags: _Tags) -> list[bytes]:
  """The stored bytes of each strip or tile."""
  places = list(zip(*(map(int, tags.values(tag)) for tag in _segment_tags(tags)), strict=False))
  if not places or sum(length for _, length in set(places)) > len(tags.data):
    raise errors.damaged("pixels are missing")
  # Equal tiles may share their bytes.
  found = {(start, size): bytes(tags.data[start:start + size]) for start, size in set(places)}
  return [found[place] for place in places]


def _change_segments(tags: _Tags, change: Callable[[bytes], bytes]) -> None:
  """Replaces each strip or tile by what `change` makes of it."""
  segments, (starts_tag, lengths_tag) = _segments(tags), _segment_tags(tags)
  changed = {segment: change(segment) for segment in set(segments)}
  starts = {segment: tags.append(changed[segment]) for segment in changed}
  tags.replace(lengths_tag, [len(changed[segment]) for segment in segments])
  tags.replace(starts_tag, [starts[segment] for segment in segments])


def _check_jpeg(tags: _Tags) -> None:
  """Raises an `Error` for a JPEG segment that ends early, where libtiff would fill in gray."""
  tables = tags.bytes_of(_Tag.JPEGTables)[2:-2]
  # Pillow opens no JPEG of two channels.
  for segment in set(_segments(tags)) if _number(tags, _Tag.SamplesPerPixel) != 2 else ():
    jpeg.take_apart(segment[:2] + tables + segment[2:]).check_whole()


def _check_fax(tags: _Tags) -> None:
  """Raises an `Error` for a fax strip that ends early: only then does filler change the pixels."""
  def pixels() -> bytes:
    with opening.header(bytes(tags.data)) as image:
      opening.load(image)
      return image.tobytes()

  plain = pixels()
  _change_segments(tags, lambda segment: segment + _FAX_FILLER)
  if pixels() != plain:
    raise errors.damaged("pixels are missing")


def encode_deep(picture: pictures.Picture, described: Mapping[int, Any]) -> bytes:
  """An uncompressed file of a uint16 picture, with the further tags in `described`."""
  height, width, channels = picture.pixels.shape
  tags, output = TiffImagePlugin.ImageFileDirectory_v2(), io.BytesIO()
  tags.update({
      **described, _Tag.ImageWidth: width, _Tag.ImageLength: height, _Tag.Compression: _PLAIN,
      _Tag.BitsPerSample: (16,) * channels, _Tag.SamplesPerPixel: channels,
      _Tag.PhotometricInterpretation: _GRAY if picture.is_gray else _RGB,
      _Tag.RowsPerStrip: height, _Tag.StripByteCounts: picture.pixels.nbytes,
      _Tag.StripOffsets: 0})  # Pillow adds the length of the tags.
  if picture.alpha is not None:
    tags[_Tag.ExtraSamples] = 2
  if dpi := picture.metadata.dpi:
    tags.update({_Tag.XResolution: dpi[0], _Tag.YResolution: dpi[1], _Tag.ResolutionUnit: 2})
  if "iCCP" in picture.colour:
    tags[_Tag.InterColorProfile] = picture.colour["iCCP"]
  tags.save(output)
  output.write(np.ascontiguousarray(picture.pixels, "<u2").data)
  return output.getvalue()


def take_apart_raw(data: bytes) -> source.Source:
  """Prepares a camera's raw file for LibRaw, which develops it to 8-bit sRGB."""
  rawpy = source.library("camera raw", "rawpy")
  file = rawpy.RawPy()
  unreadable = errors.Error("this camera raw file is cut short, or of a kind that LibRaw does not "
                            "know; export the picture as PNG")
  try:
    file.open_buffer(io.BytesIO(data))
    sizes = file.sizes
  except rawpy.LibRawError as error:
    raise unreadable from error
  result = source.Source(data, losses=[_DEVELOPED], orientation=_RAW_ORIENTATIONS[sizes.flip & 7])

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
  result.size, result.read = (sizes.height, sizes.width), read
  return result


def _preview_metadata(file: Any, rawpy: Any) -> dict[str, bytes]:
  try:
    preview = file.extract_thumb()
    info = jpeg.take_apart(preview.data).info if isinstance(preview.data, bytes) else {}
  except (rawpy.LibRawError, errors.Error):
    return {}
  return {key: info[key] for key in ("exif", "xmp") if key in info}

"""Reads JPEG 2000: a library decodes the bare codestream, and the JP2 header is applied here.

Given the header, Pillow would drop the profile and imagecodecs would convert the colours to sRGB.
"""

import functools
import math
import struct

import numpy as np

from tfc_inference import errors
from tfc_inference.images import opening, source

_STREAM = b"\xff\x4f\xff\x51"
_TILE, _END = b"\xff\x90", b"\xff\xd9"
_CHANNELS_AT = 42
_CMYK, _SRGB, _GRAY, _SYCC = 12, 16, 17, 18
_COLOUR, _ALPHA, _PREMULTIPLIED = 0, 1, 2
_EXIF, _XMP = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")


def take_apart(data: bytes) -> source.Source:
  """Reads the metadata of a JP2 file or a bare codestream."""
  result, header, stream = source.Source(data), dict[bytes, bytes](), data
  if not data.startswith(_STREAM):
    top = list(source.boxes(data))
    streams = [body for name, body in top if name == b"jp2c"]
    if not streams:
      raise errors.damaged("no pixels")
    if len(streams) > 1:
      result.losses.append(source.MORE_FRAMES)
    stream, header = streams[0], source.first_boxes(dict(top).get(b"jp2h", b""))
    for body in (body for name, body in top if name == b"uuid" and body[:16] in (_EXIF, _XMP)):
      result.info["exif" if body.startswith(_EXIF) else "xmp"] = body[16:]
    result.orientation = 1
  resolutions = source.first_boxes(header.get(b"res ", b""))
  if resolution := resolutions.get(b"resd") or resolutions.get(b"resc"):
    down, down_by, across, across_by, down_power, across_power = struct.unpack(">4H2b", resolution)
    if down_by and across_by:
      result.info["dpi"] = (.0254 * across / across_by * 10. ** across_power,
                            .0254 * down / down_by * 10. ** down_power)
  right, bottom, left, top_row = struct.unpack_from(">4I", stream, 8)
  size = bottom - top_row, right - left
  result.size, result.read = size, functools.partial(_read, stream, size, header, result)
  return result


def _read(stream: bytes, size: tuple[int, int], header: dict[bytes, bytes],
          file: source.Source) -> source.Samples:
  count = int.from_bytes(stream[_CHANNELS_AT - 2:_CHANNELS_AT], "big")
  if not 1 <= count <= 4:
    raise source.unsupported(f"JPEG 2000 with {count} channels")
  layout = np.frombuffer(stream, np.uint8, 3 * count, _CHANNELS_AT).reshape(count, 3).astype(int)
  bits, steps = layout[:, 0] % 128 + 1, layout[:, :0:-1]
  _check_tiles(stream)
  if np.any(size % np.maximum(steps, 1)):
    raise source.unsupported("JPEG 2000 of an odd size with subsampled colour")
  channels, bits = _decode(stream, size, bits, steps.max() > 1, file.losses)
  if b"pclr" in header:
    channels, bits = _from_palette(channels, bits, header[b"pclr"])
  dtype = np.uint16 if bits.max() > 8 else np.uint8
  values = np.dstack([source.full_range(channel, int(depth), dtype)
                      for channel, depth in zip(channels, bits, strict=True)])
  space = _space(header.get(b"colr", b""), file)
  if space is None and count > 2 and steps[0].max() == 1 < steps[1:3].max():
    space = _SYCC
  mode = "L" if values.shape[2] < 3 else "CMYK" if space == _CMYK else "RGB"
  values, is_premultiplied = _in_order(values, len(mode), header.get(b"cdef"), file.losses)
  if space == _SYCC and mode == "RGB":
    values = _from_ycc(values)
  file.info["may_be_dark"] = bits.max() != 16
  return source.Samples(values, mode, 0 if is_premultiplied else None)


def _check_tiles(stream: bytes) -> None:
  """Raises an `Error` for a missing tile, which both libraries would leave black."""
  right, bottom, _, _, width, height, left, top = struct.unpack_from(">8I", stream, 8)
  place, tiles = 2, set()
  while place + 10 <= len(stream) and stream[place:place + 2] != _END:
    marker, length, tile, tile_length = struct.unpack_from(">2sHHI", stream, place)
    if marker == _TILE:
      tiles.add(tile)
    place += (tile_length or len(stream)) if marker == _TILE else 2 + length
  if len(tiles) < math.ceil((right - left) / width) * math.ceil((bottom - top) / height):
    raise errors.damaged("pixels are missing")


def _space(colour: bytes, file: source.Source) -> int | None:
  """The number of the colour space. A profile goes into `file`."""
  if colour[:1] in (b"\2", b"\3"):
    file.info["icc_profile"] = colour[3:]
    return _CMYK if colour[3:][16:20] == b"CMYK" else _SRGB
  if not colour:
    return None
  number = int.from_bytes(colour[3:7], "big")
  if number not in (_CMYK, _SRGB, _GRAY, _SYCC):
    file.losses.append(source.unchecked(f"JPEG 2000's colour space {number}"))
  return number


def _decode(stream: bytes, size: tuple[int, int], bits: np.ndarray, is_subsampled: bool,
            losses: list[str]) -> tuple[list[np.ndarray], np.ndarray]:
  """The unsigned `[height, width]` samples of each channel, and the bits that each has now."""
  # imagecodecs takes all subsampled channels for YCbCr. And `decompress`, which writes 8 bits,
  # must check its output with Pillow alone.
  if is_subsampled or np.all(bits == 8):
    values = _by_pillow(stream, size, len(bits))
    if bits.max() > 8:
      losses.append(source.REDUCED)
      # Pillow rounds the brightest values up, to 0. Decoded as 8 bits, they are clipped instead.
      clipped = _by_pillow(_with_depth(stream, len(bits), 8), size, len(bits))
      values[(values == 0) & (clipped > 127) & (bits > 8)] = 255
    bits = np.minimum(bits, 8)
    return [values[..., index] >> 8 - int(depth) for index, depth in enumerate(bits)], bits
  codecs = source.library("JPEG 2000", "imagecodecs")
  # It refuses channels of mixed depth, so each depth is decoded as if all channels had it.
  decoded = {depth: np.atleast_3d(codecs.jpeg2k_decode(_with_depth(stream, len(bits), depth)))
             for depth in set(bits)}
  return [decoded[depth][..., index] for index, depth in enumerate(bits)], bits


def _by_pillow(stream: bytes, size: tuple[int, int], count: int) -> np.ndarray:
  """uint8 `[height, width, count]`, decoded under a header that asks for no conversion."""
  box = source.box
  header = (box(b"ihdr", struct.pack(">IIHBB2x", *size, count, 7, 7))
            + box(b"colr", struct.pack(">B2xI", 1, _GRAY if count < 3 else _SRGB)))
  data = b"".join([box(b"jP  ", b"\r\n\x87\n"), box(b"ftyp", b"jp2 \0\0\0\0jp2 "),
                   box(b"jp2h", header), box(b"jp2c", stream)])
  with opening.header(data) as image:
    opening.load(image)
    return np.atleast_3d(np.array(image))


def _with_depth(stream: bytes, count: int, bits: int) -> bytes:
  """The codestream, with a header that calls all its `count` channels unsigned and of `bits`."""
  changed = bytearray(stream)
  changed[_CHANNELS_AT:_CHANNELS_AT + 3 * count:3] = [bits - 1] * count
  return bytes(changed)


def _from_palette(channels: list[np.ndarray], bits: np.ndarray,
                  box: bytes) -> tuple[list[np.ndarray], np.ndarray]:
  """The channels and their bits, with the first looked up in the columns of a `pclr` box."""
  length, columns = struct.unpack_from(">HB", box)
  depths = [depth % 128 + 1 for depth in box[3:3 + columns]]
  row = np.dtype([(str(index), f">u{-(-depth // 8)}") for index, depth in enumerate(depths)])
  colours = np.frombuffer(box, row, length, 3 + columns).take(channels[0], mode="clip")
  return ([*(colours[str(index)] for index in range(columns)), *channels[1:]],
          np.array([*depths, *bits[1:]]))


def _from_ycc(values: np.ndarray) -> np.ndarray:
  """Converts the first three channels of `[height, width, channels]` from sYCC to RGB."""
  white = np.iinfo(values.dtype).max
  centred = values[..., :3] - np.array([0, white // 2 + 1, white // 2 + 1], "f4")
  rgb = centred @ np.array([[1, 1, 1], [0, -.344136, 1.772], [1.402, -.714136, 0]], "f4")
  return np.dstack([np.rint(rgb).clip(0, white).astype(values.dtype), values[..., 3:]])


def _in_order(values: np.ndarray, colours: int, box: bytes | None,
              losses: list[str]) -> tuple[np.ndarray, bool]:
  """The colours and then alpha, and whether they are premultiplied by it."""
  roles = list(struct.iter_unpack(">3H", box[2:])) if box else []
  places = {colour: index for index, kind, colour in roles if kind == _COLOUR}
  if not places.keys() >= set(range(1, colours + 1)):
    return values, False
  alphas = [(index, kind) for index, kind, _ in roles if kind in (_ALPHA, _PREMULTIPLIED)][:1]
  order = [places[colour + 1] for colour in range(colours)] + [index for index, _ in alphas]
  if len(order) < values.shape[2]:
    losses.append(source.MORE_CHANNELS)
  return values[..., order], any(kind == _PREMULTIPLIED for _, kind in alphas)

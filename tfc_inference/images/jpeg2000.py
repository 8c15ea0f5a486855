"""Reads JPEG 2000. Pillow decodes the channels, but is not told what they mean.

It would drop the profile, take the channels in stored order, merge equal colours of a palette,
leave fewer than 8 bits dark, and turn the white of more than 8 bits black.
"""

import functools
import math
import struct

import numpy as np
from PIL import Image

from tfc_inference import errors
from tfc_inference.images import opening, source

_SIGNATURE = source.make_box(b"jP  ", b"\r\n\x87\n")
_STREAM = b"\xff\x4f\xff\x51"
_TILE, _END = b"\xff\x90", b"\xff\xd9"
_CHANNELS_AT = 42
_CMYK, _SRGB, _GRAY, _SYCC = 12, 16, 17, 18
_COLOUR, _ALPHA, _PREMULTIPLIED = 0, 1, 2
_EXIF, _XMP = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")


def take_apart(data: bytes) -> source.Source:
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
    result.turn = 1
  resolutions = source.first_boxes(header.get(b"res ", b""))
  if resolution := resolutions.get(b"resd") or resolutions.get(b"resc"):
    down, down_by, across, across_by, down_power, across_power = struct.unpack(">4H2b", resolution)
    if down_by and across_by:
      result.info["dpi"] = (.0254 * across / across_by * 10. ** across_power,
                            .0254 * down / down_by * 10. ** down_power)
  right, bottom, left, top_row = struct.unpack_from(">4I", stream, 8)
  size = bottom - top_row, right - left
  result.reader = source.Reader(size, functools.partial(_read, stream, size, header, result))
  return result


def _read(stream: bytes, size: tuple[int, int], header: dict[bytes, bytes],
          file: source.Source) -> source.Samples:
  count = int.from_bytes(stream[_CHANNELS_AT - 2:_CHANNELS_AT], "big")
  if not 1 <= count <= 4:
    raise source.unsupported(f"JPEG 2000 with {count} channels")
  layout = np.frombuffer(stream, np.uint8, 3 * count, _CHANNELS_AT).reshape(count, 3).astype(int)
  bits, steps = layout[:, 0] % 128 + 1, layout[:, :0:-1]
  if np.any(size % np.maximum(steps, 1)):
    raise source.unsupported("JPEG 2000 of an odd size with subsampled colour")
  _check_tiles(stream)
  values = _channels(stream, size, bits, file.losses)
  if b"pclr" in header:
    values = _from_palette(values, int(bits[0]), header[b"pclr"], file.losses)
  elif bits.min() < 8:  # Pillow shifts them up, so that one bit of white is 128.
    tops = np.where(bits < 8, 256 - 2 ** (8 - np.minimum(bits, 8)), 255)
    values = np.rint(values * np.float32(255 / tops)).astype(np.uint8)
  space = _space(header.get(b"colr", b""), file)
  if space is None and count > 2 and steps[0].max() == 1 < steps[1:3].max():
    space = _SYCC
  mode = "L" if values.shape[2] < 3 else "CMYK" if space == _CMYK else "RGB"
  values, is_premultiplied = _in_order(values, len(mode), header.get(b"cdef"), file.losses)
  if space == _SYCC and mode == "RGB":
    bands = [Image.fromarray(np.ascontiguousarray(values[..., index])) for index in range(3)]
    values = np.dstack([np.asarray(Image.merge("YCbCr", bands).convert("RGB")), values[..., 3:]])
  file.info["may_be_dark"] = bits.max() != 16
  return source.Samples(values, mode, 0 if is_premultiplied else None)


def _check_tiles(stream: bytes) -> None:
  """Pillow leaves a tile black that is not there."""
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


def _decoded(stream: bytes, size: tuple[int, int], count: int, bits: int) -> np.ndarray:
  header = source.make_box(b"ihdr", struct.pack(">IIHBB2x", *size, count, bits - 1, 7)) + source.make_box(
      b"colr", struct.pack(">B2xI", 1, _GRAY if count < 3 else _SRGB))
  data = b"".join([_SIGNATURE, source.make_box(b"ftyp", b"jp2 \0\0\0\0jp2 "),
                   source.make_box(b"jp2h", header), source.make_box(b"jp2c", stream)])
  with opening.header(data) as image:
    opening.load(image)
    return np.atleast_3d(np.array(image))


def _channels(stream: bytes, size: tuple[int, int], bits: np.ndarray,
              losses: list[str]) -> np.ndarray:
  """In 16 bits for deep gray, else in 8."""
  values = _decoded(stream, size, len(bits), int(bits[0]))
  if bits.max() > 8 * values.itemsize:
    losses.append(source.REDUCED)
    # Pillow rounds the brightest values up, to 0. If the header claims 8 bits, the decoder
    # clips instead, which is enough to tell them from the darkest.
    claimed = bytearray(stream)
    for place in _CHANNELS_AT + 3 * np.flatnonzero(bits > 8):
      claimed[place] = claimed[place] & 0x80 | 7
    is_bright = _decoded(bytes(claimed), size, len(bits), 8) > 127
    values[(values == 0) & is_bright & (bits > 8)] = np.iinfo(values.dtype).max
  return values


def _from_palette(values: np.ndarray, bits: int, box: bytes, losses: list[str]) -> np.ndarray:
  length, columns = struct.unpack_from(">HB", box)
  depths = np.frombuffer(box, np.uint8, columns, 3).astype(int) % 128 + 1
  if depths.min() <= 8 < depths.max() or depths.max() > 16 or bits > 8 * values.itemsize:
    raise source.unsupported("JPEG 2000 with a palette of mixed or great depth")
  if depths.max() > 8:
    losses.append(source.REDUCED)
  table = np.frombuffer(box, ">u2" if depths.max() > 8 else "u1", length * columns, 3 + columns)
  table = np.rint(table.reshape(length, columns) * (255 / (2 ** depths - 1))).astype(np.uint8)
  colours = table.take(values[..., 0] >> (8 * values.itemsize - bits), 0, mode="clip")
  return np.dstack([colours, values[..., 1:]]) if values.shape[2] > 1 else colours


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

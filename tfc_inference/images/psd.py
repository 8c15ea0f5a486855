"""Reads the merged picture of a Photoshop file.

Pillow misplaces the rows of a file with saved selections, takes one for transparency, and leaves
the white in that Photoshop blends transparent parts with.
"""

import functools
import io
import re
import struct
import zlib

import numpy as np
from PIL import Image

from tfc_inference import errors
from tfc_inference.images import source

_BITMAP, _INDEXED, _MULTICHANNEL, _DUOTONE = 0, 2, 7, 8
_MODES = {_BITMAP: "L", 1: "L", _INDEXED: "L", 3: "RGB", 4: "CMYK", _MULTICHANNEL: "L",
          _DUOTONE: "L", 9: "LAB"}
_WHITE: dict[str, float | tuple[float, ...]] = {
    "L": 1., "RGB": 1., "CMYK": 0., "LAB": (1., 128 / 255, 128 / 255)}
_TYPES = {1: "u1", 8: "u1", 16: ">u2", 32: ">f4"}
_RAW, _PACK_BITS, _DEFLATE = 0, 1, 2
# The numbers of resources.
_RESOLUTION, _NAMES, _CLEAR_INDEX, _CHANNEL_IDS, _VERSION, _SHAPE = (
    1005, 1006, 1047, 1053, 1057, 1064)
_METADATA = {1039: "icc_profile", 1058: "exif", 1060: "xmp"}
# Deep files keep their layers in a block of their own.
_DEEP_LAYERS = re.compile(rb"8B(?:IM|64)Lr(?:16|32)")
_MERGED_ALPHA = re.compile(rb"8B(?:IM|64)Mt(?:rn|16|32)")


def take_apart(data: bytes) -> source.Source:
  version, channels, height, width, bits, kind = struct.unpack_from(">H6xHIIHH", data, 4)
  if kind not in _MODES or bits not in _TYPES:
    raise source.unsupported(f"Photoshop's colour mode {kind} with {bits} bits")
  file = io.BytesIO(data)
  file.seek(26)
  # Version 2, for large documents, has some numbers twice as long.
  palette, resources, layers = _part(file, 4), _resources(_part(file, 4)), _part(file, 4 * version)
  if resources.get(_VERSION, b"")[4:5] == b"\0":
    raise errors.Error("this Photoshop file holds only layers and no merged picture; save it with "
                       "Maximize Compatibility, or export it as PNG")
  result, mode, count = _described(data, resources), _MODES[kind], _layer_count(layers, version)
  if channels < len(mode):
    raise errors.damaged("channels are missing")
  has_alpha = (channels > len(mode) and kind not in (_BITMAP, _INDEXED, _MULTICHANNEL)
               and _has_alpha(count, layers, resources))
  if abs(count) > 1:
    result.losses.append("the layers are merged")
  if channels > len(mode) + has_alpha:
    result.losses.append(source.MORE_CHANNELS)
  if kind in (_MULTICHANNEL, _DUOTONE):
    result.losses.append("the inks' colours are left out, so the picture is gray")
  if bits == 32:
    result.info["gamma"] = 1.
  planes = functools.partial(_planes, file, version, (channels, height, (width * bits + 7) // 8),
                             len(mode) + has_alpha)

  def read() -> source.Samples:
    values = planes().view(_TYPES[bits]).transpose(1, 2, 0)
    if bits == 1:
      return source.Samples(np.unpackbits(~values, 1, width) * np.uint8(255), "L")
    if kind == _INDEXED:
      return source.Samples(_colours(palette, resources)[values[..., 0]], "RGB")
    if mode == "CMYK":
      values = np.dstack([~values[..., :4], values[..., 4:]])
    return source.Samples(values, mode, _WHITE[mode] if has_alpha else None)

  result.reader = source.Reader((height, width), read)
  return result


def _exactly(file: io.BytesIO, size: int) -> bytes:
  data = file.read(min(size, 2 ** 62))
  if len(data) < size:
    raise errors.damaged("pixels are missing")
  return data


def _part(file: io.BytesIO, length_bytes: int) -> bytes:
  return _exactly(file, int.from_bytes(_exactly(file, length_bytes), "big"))


def _resources(data: bytes) -> dict[int, bytes]:
  found, place = {}, 0
  while place + 12 <= len(data):
    number, name_length = struct.unpack_from(">HB", data, place + 4)
    start = place + 12 + name_length // 2 * 2
    size = int.from_bytes(data[start - 4:start], "big")
    found[number], place = data[start:start + size], start + size + size % 2
  return found


def _described(data: bytes, resources: dict[int, bytes]) -> source.Source:
  info: dict = {key: resources[number] for number, key in _METADATA.items() if number in resources}
  if len(resources.get(_RESOLUTION, b"")) == 16:
    info["dpi"] = [value / 65536 for value in struct.unpack(">I4xI4x", resources[_RESOLUTION])]
  if len(resources.get(_SHAPE, b"")) == 12:
    info["aspect"] = 1, struct.unpack(">4xd", resources[_SHAPE])[0]
  return source.Source(data, info, turn=1)


def _layer_count(layers: bytes, version: int) -> int:
  """Negative if the first further channel is the merged picture's transparency."""
  start = 4 * version
  if not any(layers[:start]):
    if not (match := _DEEP_LAYERS.search(layers)):
      return 0
    start += match.end()
  return int.from_bytes(layers[start:start + 2], "big", signed=True)


def _has_alpha(count: int, layers: bytes, resources: dict[int, bytes]) -> bool:
  if count < 0 or _MERGED_ALPHA.search(layers):
    return True
  if resources.get(_CHANNEL_IDS):
    return resources[_CHANNEL_IDS].startswith(bytes(4))
  # Other programs write transparency with no layer at all, but they name a selection.
  return count == 0 and (not resources.get(_NAMES) or resources[_NAMES][1:13] == b"Transparency")


def _planes(file: io.BytesIO, version: int, shape: tuple[int, int, int], wanted: int) -> np.ndarray:
  """The bytes of the first channels, of all that `shape` has."""
  channels, height, row_bytes = shape
  packing, size = int.from_bytes(_exactly(file, 2), "big"), wanted * height * row_bytes
  if packing == _RAW:
    data = _exactly(file, size)
  elif packing == _PACK_BITS:
    lengths = np.frombuffer(_exactly(file, channels * height * 2 * version), f">u{2 * version}")
    data = b"".join(
        Image.frombytes("L", (row_bytes, height), _exactly(file, int(rows.sum())), "packbits",
                        "L").tobytes() for rows in lengths.reshape(channels, height)[:wanted])
  elif packing == _DEFLATE:
    data = _exactly(io.BytesIO(zlib.decompressobj().decompress(file.read(), size)), size)
  else:
    raise source.unsupported(f"Photoshop's compression {packing}")
  return np.frombuffer(data, np.uint8).reshape(wanted, height, row_bytes)


def _colours(palette: bytes, resources: dict[int, bytes]) -> np.ndarray:
  colours = np.frombuffer(palette, np.uint8, 768).reshape(3, 256).T
  clear = int.from_bytes(resources.get(_CLEAR_INDEX, b"\1\0"), "big")
  if clear > 255:
    return colours
  return np.column_stack([colours, (np.arange(256) != clear) * np.uint8(255)])

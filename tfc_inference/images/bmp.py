"""What Pillow passes over or misreads in a BMP file."""

import struct

import numpy as np
from PIL import Image

from tfc_inference.images import profiles, source

_HEADER_AT = 14
_PLAIN, _MASKED = 0, 3
_ARGB = (0xff0000, 0xff00, 0xff, 0xff000000)


def take_apart(data: bytes) -> source.Source:
  result, size = source.Source(data), int.from_bytes(data[_HEADER_AT:_HEADER_AT + 4], "little")
  header = data[_HEADER_AT:_HEADER_AT + size]
  if size < 40:
    return result
  width, height, bits, packing, colours = struct.unpack_from("<4xii2xHI12xI", header)
  if size >= 108:
    _note_colour(data, header, result)
  alpha_mask = int.from_bytes(header[52:56], "little") if size != 64 else 0
  if bits == 32:
    result.mend = without_empty_alpha
  if bits == 32 and packing == _PLAIN and alpha_mask == _ARGB[3]:
    result.data = _patched(_patched(data, 16, bytes([_MASKED])), 40, struct.pack("<4I", *_ARGB))
  elif bits == 32 and packing == _PLAIN:
    start = int.from_bytes(data[10:14], "little")
    if len(set(data[start + 3:start + 4 * abs(width * height):4])) > 1:
      result.losses.append("each pixel has a fourth byte that the file does not declare as "
                           "transparency, and that is left out")
  elif bits == 16 and packing == _MASKED and alpha_mask:
    result.losses.append("the transparency is left out")
  elif bits == 4 or (bits == 8 and 0 < colours <= 2):
    _mend_gray(data, size, min(colours or 16, 256), result)
  return result


def without_empty_alpha(image: Image.Image) -> Image.Image:
  """Many programs leave 0 there and mean no transparency, and viewers know that."""
  is_empty = image.mode == "RGBA" and not image.getchannel("A").getbbox()
  return image.convert("RGB") if is_empty else image


def _patched(data: bytes, place: int, new: bytes) -> bytes:
  return data[:_HEADER_AT + place] + new + data[_HEADER_AT + place + len(new):]


def _mend_gray(data: bytes, palette_at: int, colours: int, result: source.Source) -> None:
  """If a palette is plain gray, Pillow forgets how many bits a pixel has."""
  grays = [0, 255] if colours == 2 else list(range(colours))
  palette = data[_HEADER_AT + palette_at:][:4 * colours]
  if all(palette[channel::4] == bytes(grays) for channel in range(3)):
    result.data = _patched(data, palette_at, b"\1")
    result.mend = lambda image: Image.fromarray(
        np.array(grays, np.uint8).take(np.asarray(image), mode="clip"))


def _note_colour(data: bytes, header: bytes, result: source.Source) -> None:
  kind = header[56:60][::-1]
  if kind == b"MBED" and len(header) >= 120:
    start, size = struct.unpack_from("<II", header, 112)
    if 0 < size <= len(data) - _HEADER_AT - start:
      result.info["icc_profile"] = data[_HEADER_AT + start:_HEADER_AT + start + size]
    else:
      result.losses.append(source.BAD_PROFILE)
  elif kind == b"LINK":
    result.losses.append("the colour profile is in another file and is left out")
  elif kind == bytes(4) and any(header[60:96]):
    lights = np.reshape(struct.unpack_from("<9i", header, 60), [3, 3]).astype(float)
    points = lights[:, :2] / np.maximum(lights.sum(1, keepdims=True), 1)
    gammas = np.divide(struct.unpack_from("<3I", header, 96), 65536)
    profile = profiles.from_primaries([*profiles.SRGB[:2], *points.ravel()], gammas[1] or None)
    if profile and np.ptp(gammas) < .01:
      result.info["implied_profile"] = profile
    else:
      result.losses.append("the colour space is unusable and is dropped")

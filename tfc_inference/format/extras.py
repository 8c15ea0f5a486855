"""What a picture has beyond RGB: grayness, alpha, its colour space and its metadata."""

import lzma
import struct
import zlib

import numpy as np

from tfc_inference import errors
from tfc_inference.format import container
from tfc_inference.images import pictures

# The records that every release reads. All others go in the annex.
_MAIN = ("alph", "cHRM", "gAMA", "gray", "iCCP")
_RESOLUTION = struct.Struct(">2d")
_LZMA = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 2 ** 23}]


def describe(picture: pictures.Picture, is_lossless: bool = False) -> bytes:
  """Empty for a colourful sRGB picture without alpha or metadata.

  A lossless file needs no record of what its own pixels tell.
  """
  found, kept = dict(picture.colour), picture.metadata
  for name, data in (("iCCP", found.get("iCCP")), ("eXIf", kept.exif), ("xmp ", kept.xmp)):
    if data:
      found[name] = zlib.compress(data, 9)
  if kept.dpi:
    found["dpi "] = _RESOLUTION.pack(*kept.dpi)
  if picture.is_gray:
    found["gray"] = b""
  elif not is_lossless and picture.is_gray_as_rgb:
    found["gry3"] = b""
  if not is_lossless and picture.alpha is not None:
    found["alph"] = _encode_alpha(picture.alpha)
  main = {name: found.pop(name) for name in _MAIN if name in found}
  return container.join_extras(container.encode_records(main), container.encode_records(found))


def restore(rgb: np.ndarray, extras: bytes) -> pictures.Picture:
  """The picture that `describe` was given, with `rgb` for its colours.

  A lossless file has its alpha there too, as a fourth channel.
  """
  found = _records(extras)
  pixels, own_alpha = rgb[..., :3], rgb[..., 3:]
  if "gray" in found or "gry3" in found:
    gray = ((pixels.sum(-1, np.uint16, keepdims=True) + 1) // 3).astype(np.uint8)
    pixels = gray if "gray" in found else gray.repeat(3, -1)
  if "alph" in found:
    pixels = np.dstack([pixels, _decode_alpha(found["alph"], rgb.shape[0], rgb.shape[1])])
  elif own_alpha.size:
    pixels = np.dstack([pixels, own_alpha])
  return pictures.Picture(pixels, colour_space(extras), metadata=metadata(extras))


def mode(extras: bytes, has_own_alpha: bool = False) -> str:
  """Pillow's name for the channels that `restore` gives."""
  found = _records(extras)
  return ("L" if "gray" in found else "RGB") + "A" * ("alph" in found or has_own_alpha)


def colour_space(extras: bytes) -> dict[str, bytes]:
  found = _records(extras)
  space = {name: found[name] for name in pictures.COLOUR_CHUNK_SIZES if name in found}
  if any(len(data) != pictures.COLOUR_CHUNK_SIZES[name] for name, data in space.items()):
    raise errors.damaged("bad colour space")
  if "iCCP" in found:
    space["iCCP"] = _inflate(found["iCCP"], pictures.MAX_PROFILE_BYTES, "colour profile")
  return space


def metadata(extras: bytes) -> pictures.Metadata:
  found, dpi = _records(extras), None
  exif, xmp = (_inflate(found[name], pictures.MAX_METADATA_BYTES, "metadata")
               if name in found else b"" for name in ("eXIf", "xmp "))
  if "dpi " in found:
    if len(found["dpi "]) == _RESOLUTION.size:
      dpi = pictures.resolution(_RESOLUTION.unpack(found["dpi "]))
    if dpi is None:
      raise errors.damaged("bad resolution")
  return pictures.Metadata(exif, xmp, dpi)


def is_main_part(data: bytes) -> bool:
  return data[:4].decode("latin-1") in _MAIN


def _records(extras: bytes) -> dict[str, bytes]:
  """An unknown record is passed over in the annex, so that later releases can add some."""
  main, annex = map(container.decode_records, container.split_extras(extras))
  if not set(main) <= set(_MAIN):
    raise errors.damaged("unknown extras")
  return annex | main


def _encode_alpha(alpha: np.ndarray) -> bytes:
  """Masks pack best as they are, gradients as differences along each axis."""
  candidates = []
  for order in range(3):
    candidates.append(bytes([order]) + lzma.compress(
        alpha.tobytes(), lzma.FORMAT_RAW, filters=_LZMA))
    alpha = np.diff(alpha, axis=order % 2, prepend=np.uint8(0))
  return min(candidates, key=len)


def _decode_alpha(data: bytes, height: int, width: int) -> np.ndarray:
  decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA)
  try:
    plane = decoder.decompress(data[1:], height * width + 1)
  except lzma.LZMAError as error:
    raise errors.damaged("bad alpha") from error
  if len(plane) != height * width or data[0] > 2:
    raise errors.damaged("bad alpha")
  alpha = np.frombuffer(plane, np.uint8).reshape(height, width)
  for axis in range(data[0]):
    alpha = np.cumsum(alpha, axis, np.uint8)
  return alpha


def _inflate(data: bytes, limit: int, what: str) -> bytes:
  decoder = zlib.decompressobj()
  try:
    plain = decoder.decompress(data, limit + 1)
  except zlib.error as error:
    raise errors.damaged(f"bad {what}") from error
  if not decoder.eof:
    raise errors.damaged(f"bad {what}")
  return plain

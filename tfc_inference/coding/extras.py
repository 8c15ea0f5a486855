"""What a picture has beyond RGB: grayness, alpha and its colour space.

Extras are a run of records: a four-letter name, a 32-bit length, and data.
"""

import io
import lzma
import struct
import zlib

import numpy as np

from tfc_inference import errors
from tfc_inference.imaging import colour, pictures

_RECORD = struct.Struct(">4sI")
_COLOUR_SIZES = {"gAMA": 4, "cHRM": 32}
_LZMA = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 2 ** 23}]


def describe(picture: pictures.Picture, with_alpha: bool = True) -> bytes:
  """Empty for an sRGB picture without alpha."""
  records = dict(picture.colour)
  if "iCCP" in records:
    records["iCCP"] = zlib.compress(records["iCCP"], 9)
  if picture.is_gray:
    records["gray"] = b""
  if with_alpha and picture.alpha is not None:
    records["alph"] = _encode_alpha(picture.alpha)
  return b"".join(_RECORD.pack(name.encode(), len(data)) + data
                  for name, data in sorted(records.items()))


def restore(rgb: np.ndarray, extras: bytes) -> pictures.Picture:
  """The picture that `describe` was given, with `rgb` for its colours.

  A lossless file has its alpha there too, as a fourth channel.
  """
  records = _records(extras)
  rgb, own_alpha = rgb[..., :3], rgb[..., 3:]
  pixels = rgb
  if records.pop("gray", None) is not None:
    pixels = ((rgb.sum(-1, np.uint16, keepdims=True) + 1) // 3).astype(np.uint8)
  if "alph" in records:
    alpha = _decode_alpha(records.pop("alph"), rgb.shape[0], rgb.shape[1])
    pixels = np.dstack([pixels, alpha])
  elif own_alpha.size:
    pixels = np.dstack([pixels, own_alpha])
  for name, data in records.items():
    if name == "iCCP":
      records[name] = _decode_profile(data)
    elif len(data) != _COLOUR_SIZES.get(name):
      raise errors.damaged("unknown extras")
  return pictures.Picture(pixels, records)


def _records(extras: bytes) -> dict[str, bytes]:
  stream, records = io.BytesIO(extras), {}
  while head := stream.read(_RECORD.size):
    name, length = _RECORD.unpack(head.ljust(_RECORD.size, b"\xff"))
    if length > len(extras) - stream.tell():
      raise errors.damaged("cut extras")
    records[name.decode("latin-1")] = stream.read(length)
  return records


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


def _decode_profile(data: bytes) -> bytes:
  decoder = zlib.decompressobj()
  try:
    profile = decoder.decompress(data, colour.MAX_PROFILE_BYTES + 1)
  except zlib.error as error:
    raise errors.damaged("bad colour profile") from error
  if not decoder.eof:
    raise errors.damaged("bad colour profile")
  return profile

"""Lossless WebP inside a file: the bare stream, without the RIFF container around it."""

import ctypes
import importlib
import io
import struct

import numpy as np
from PIL import Image, features

from tfc_inference import errors

MAX_SIDE = 2 ** 14 - 1
_SIGNATURE = b"\x2f"
# After the signature come 14 bits each for the width and the height, less one, and then this.
_ALPHA_BIT = 1 << 28
# Pillow's method and quality. The last saves about 3%, and takes 30 times as long as the first.
_QUICK, _THOROUGH = [(6, 90)], [(6, 90), (4, 80), (6, 100)]


class _DecoderConfig(ctypes.Structure):
  """libwebp's `WebPDecoderConfig`, flattened. The fields that stay zero are lumped together."""

  _fields_ = (
      ("input", ctypes.c_int * 10), ("colorspace", ctypes.c_int), ("sides", ctypes.c_int * 2),
      ("is_external_memory", ctypes.c_int), ("rgba", ctypes.c_void_p), ("stride", ctypes.c_int),
      ("size", ctypes.c_size_t), ("yuva_words", ctypes.c_size_t * 5),
      ("yuva_strides_and_pad", ctypes.c_int * 8), ("private_memory", ctypes.c_void_p),
      ("filtering", ctypes.c_int * 2), ("crop", ctypes.c_int * 5), ("others", ctypes.c_int * 12))


def can_hold(size: tuple[int, int]) -> bool:
  return max(size) <= MAX_SIDE and bool(features.check_module("webp"))


def encode(pixels: np.ndarray, thorough: bool = False) -> bytes:
  """Of uint8 RGB or RGBA, exactly."""
  image = Image.fromarray(pixels)
  stream = min((_stream(image, *effort) for effort in (_THOROUGH if thorough else _QUICK)), key=len)
  # libwebp leaves the bit out for an opaque picture, which would lose the channel.
  return _start(image.height, image.width, image.mode == "RGBA") + stream[5:]


def check(stream: bytes, height: int, width: int, with_alpha: bool) -> None:
  """Raises an `Error` unless the stream's header says just this."""
  if max(height, width) > MAX_SIDE or stream[:5] != _start(height, width, with_alpha):
    raise errors.damaged("bad WebP data")


def decode(stream: bytes, height: int, width: int) -> np.ndarray:
  """Returns uint8 RGB, or RGBA if the stream has alpha."""
  check(stream, height, width, has_alpha(stream))
  if not can_hold((height, width)):
    raise errors.Error("the file holds WebP, and this Pillow was built without it; install "
                       "Pillow's own wheel")
  body = b"WEBPVP8L" + struct.pack("<I", len(stream)) + stream + bytes(len(stream) % 2)
  data, mode = b"RIFF" + struct.pack("<I", len(body)) + body, "RGB" + "A" * has_alpha(stream)
  # Pillow's reader holds five copies of the pixels, and applies a limit that is the caller's to
  # set. Its module gives the functions of the libwebp that it links, except on Windows.
  module = importlib.import_module("PIL._webp")
  if run := getattr(ctypes.CDLL(module.__file__), "WebPDecode", None):
    pixels = np.empty((height, width, len(mode)), np.uint8)
    # libwebp fills a copy of its own down to the last row that it is asked for. So the lower
    # half comes first, and the two copies are never both whole.
    for top, part in ((height // 2, pixels[height // 2:]), (0, pixels[:height // 2])):
      config = _DecoderConfig(
          colorspace=has_alpha(stream), is_external_memory=1, rgba=part.ctypes.data,
          stride=pixels.strides[0], size=part.size, crop=(1, 0, top, width, len(part)))
      if len(part) and run(data, ctypes.c_size_t(len(data)), ctypes.byref(config)):
        raise errors.damaged("bad WebP data")
    return pixels
  try:
    rgba, _ = module.WebPAnimDecoder(data).get_next()
  except (OSError, ValueError) as error:
    raise errors.damaged("bad WebP data") from error
  return np.frombuffer(rgba, np.uint8).reshape(height, width, 4)[..., :len(mode)]


def has_alpha(stream: bytes) -> bool:
  return bool(int.from_bytes(stream[1:5], "little") & _ALPHA_BIT)


def laid_over(overlay: np.ndarray, rgb: np.ndarray) -> np.ndarray:
  """An overlay hides what is behind it wherever its alpha is not 0."""
  return np.where(overlay[..., 3:] > 0, overlay[..., :3], rgb)


def _start(height: int, width: int, has_alpha: bool) -> bytes:
  return _SIGNATURE + struct.pack("<I", width - 1 | height - 1 << 14 | _ALPHA_BIT * has_alpha)


def _stream(image: Image.Image, method: int, quality: int) -> bytes:
  output = io.BytesIO()
  image.save(output, "WEBP", lossless=True, exact=True, method=method, quality=quality)
  data = output.getvalue()
  start = data.index(b"VP8L") + 8
  return data[start:start + int.from_bytes(data[start - 4:start], "little")]

"""The classical codecs that Pillow has, and JPEG XL, on a dial from 1 to 9."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors

# Pillow's format, the option that sets the rate, its values for the nine
# qualities, and the other options. These favour PSNR where they can.
_CODECS: dict[str, tuple[str, str, Sequence[int], dict[str, Any]]] = {
    "jpeg": ("JPEG", "quality", (8, 15, 28, 48, 70, 84, 92, 96, 99), {"optimize": True}),
    "jpeg2000": ("JPEG2000", "quality_layers", (240, 120, 70, 44, 29, 19, 13, 8, 5),
                 {"irreversible": True, "mct": 1, "no_jp2": True}),
    "webp": ("WEBP", "quality", (1, 6, 18, 40, 65, 80, 89, 95, 100), {"method": 6}),
    "avif": ("AVIF", "quality", (12, 22, 33, 44, 55, 66, 77, 87, 94),
             {"subsampling": "4:4:4", "speed": 4, "advanced": {"tune": "psnr"}}),
}
_CODECS["avif_slowest"] = (*_CODECS["avif"][:3], _CODECS["avif"][3] | {"speed": 0})
# The tuning that AVIF's makers recommend for the eye.
_CODECS["avif_iq"] = ("AVIF", "quality", (8, 18, 30, 43, 56, 68, 78, 87, 94),
                      _CODECS["avif"][3] | {"advanced": {"tune": "iq"}})
# The encoder takes noise of about this level out, and the decoder makes it anew.
_CODECS["avif_grain"] = (*_CODECS["avif_iq"][:3], _CODECS["avif"][3] | {
    "advanced": {"tune": "iq", "denoise-noise-level": "25"}})
_JPEG_XL, _JPEG_XL_DISTANCES = "jpegxl", (16, 10, 6.5, 4.2, 2.7, 1.7, 1.1, .7, .4)
NAMES = (*_CODECS, _JPEG_XL)


def check(name: str) -> None:
  """Fails now for a codec that is not installed, and not after the others have run."""
  if name in ("avif_iq", "avif_grain"):
    encode(name, np.zeros([16, 16, 3], np.uint8), 1)


def encode(name: str, rgb: np.ndarray, quality: float, **changes: Any) -> bytes:
  """Codes uint8 `[height, width, 3]` at a quality from 1 to 9. `changes` go to Pillow."""
  if name == _JPEG_XL:
    import imagecodecs
    distance = np.exp(np.interp(quality, range(1, 10), np.log(_JPEG_XL_DISTANCES)))
    return bytes(imagecodecs.jpegxl_encode(np.ascontiguousarray(rgb), distance=float(distance),
                                           effort=7, lossless=False))
  kind, dial, values, others = _CODECS[name]
  value = round(float(np.interp(quality, range(1, 10), values)))
  output = io.BytesIO()
  try:
    Image.fromarray(rgb).save(output, kind, **others | changes,
                              **{dial: [value] if dial == "quality_layers" else value})
  except (KeyError, OSError, RuntimeError, ValueError) as error:
    raise errors.Error(f"Pillow cannot write it as {name} ({errors.first_line(error)}); leave "
                       "that out of --methods") from error
  return output.getvalue()


def encode_near(name: str, rgb: np.ndarray, size: int) -> bytes:
  """The file whose length is nearest to `size`, of the few that a bisection tries."""
  low, high, tried = 1., 9., []
  for _ in range(7):
    middle = (low + high) / 2
    tried.append(encode(name, rgb, middle))
    low, high = (middle, high) if len(tried[-1]) < size else (low, middle)
  return min(tried, key=lambda data: abs(len(data) - size))


def decode(data: bytes) -> np.ndarray:
  if data.startswith(b"\xff\x0a"):
    import imagecodecs
    return imagecodecs.jpegxl_decode(data)
  return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))

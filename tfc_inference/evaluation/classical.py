"""The classical codecs that Pillow has, on a dial from 1 to 9."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors

# Pillow's format, the option that sets the rate, its values for the nine
# qualities, and the other options. All favour PSNR where they can.
_CODECS: dict[str, tuple[str, str, Sequence[int], dict[str, Any]]] = {
    "jpeg": ("JPEG", "quality", (8, 15, 28, 48, 70, 84, 92, 96, 99), {"optimize": True}),
    "jpeg2000": ("JPEG2000", "quality_layers", (240, 120, 70, 44, 29, 19, 13, 8, 5),
                 {"irreversible": True, "mct": 1, "no_jp2": True}),
    "webp": ("WEBP", "quality", (1, 6, 18, 40, 65, 80, 89, 95, 100), {"method": 6}),
    "avif": ("AVIF", "quality", (12, 22, 33, 44, 55, 66, 77, 87, 94),
             {"subsampling": "4:4:4", "speed": 4, "advanced": {"tune": "psnr"}}),
}
_CODECS["avif_slowest"] = (*_CODECS["avif"][:3], _CODECS["avif"][3] | {"speed": 0})
NAMES = tuple(_CODECS)


def encode(name: str, rgb: np.ndarray, quality: float, **changes: Any) -> bytes:
  """`changes` are options of Pillow's, in place of ours."""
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
  return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))

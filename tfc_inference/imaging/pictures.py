"""An image in memory, with what a viewer needs to show it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tfc_inference import errors

MAX_PIXELS = 256_000_000
MAX_SIDE = 2 ** 17


def check_size(height: int, width: int) -> None:
  if min(height, width) < 1:
    raise errors.Error(f"an image of {width}x{height} has no pixels")
  if height * width > MAX_PIXELS or max(height, width) > MAX_SIDE:
    raise errors.Error(
        f"{width}x{height} is over the limit of {MAX_PIXELS // 10 ** 6} "
        f"megapixels and {MAX_SIDE} pixels a side; split or shrink the image")


@dataclasses.dataclass(frozen=True)
class Picture:
  """Pixels and their colour space.

  Attributes:
    pixels: uint8 `[height, width, channels]`: gray, gray and alpha, RGB or RGBA.
    colour: "iCCP" to an ICC profile, "gAMA" and "cHRM" to the contents of those
      PNG chunks. Empty means sRGB.
    palette: uint8 `[colours, 4]`: the RGBA palette of the file, in its order, if it had one.
  """

  pixels: np.ndarray
  colour: Mapping[str, bytes] = dataclasses.field(default_factory=dict)
  palette: np.ndarray | None = None

  @classmethod
  def from_array(cls, image: Any) -> "Picture":
    if isinstance(image, str | bytes):
      raise errors.Error("the image must be an array of pixels, not a file or "
                         "its name; use numpy.asarray(PIL.Image.open(path))")
    if getattr(image, "mode", "RGB") not in ("L", "LA", "RGB", "RGBA"):
      raise errors.Error("the Pillow image is not gray or RGB; call its "
                         "convert('RGB') or convert('RGBA') first")
    pixels = np.asarray(image)
    if pixels.dtype != np.uint8:
      raise errors.Error(f"the image has dtype {pixels.dtype}, not uint8; scale "
                         "it to 0..255, round it and cast it")
    if pixels.ndim == 2:
      pixels = pixels[..., None]
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4:
      raise errors.Error(
          f"the image has shape {np.shape(image)}; give one image as (height, "
          "width) or (height, width, channels), with 1 to 4 channels last")
    check_size(*pixels.shape[:2])
    return cls(pixels)

  def to_array(self) -> np.ndarray:
    return self.pixels[..., 0] if self.pixels.shape[2] == 1 else self.pixels

  @property
  def size(self) -> tuple[int, int]:
    return self.pixels.shape[0], self.pixels.shape[1]

  @property
  def is_gray(self) -> bool:
    return self.pixels.shape[2] < 3

  @property
  def alpha(self) -> np.ndarray | None:
    return self.pixels[..., -1] if self.pixels.shape[2] in (2, 4) else None

  @property
  def rgb(self) -> np.ndarray:
    return self.pixels[..., [0, 0, 0]] if self.is_gray else self.pixels[..., :3]

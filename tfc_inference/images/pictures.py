"""An image in memory, with what a viewer needs to show it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tfc_inference import errors

MAX_PIXELS = 256_000_000
MAX_SIDE = 2 ** 17
# Of the profile, EXIF, XMP and text of one input together, once unpacked.
MAX_METADATA_BYTES = 2 ** 26
# A larger profile is applied, not kept.
MAX_PROFILE_BYTES = 2 ** 20
# The PNG chunks that describe a colour space, besides the profile.
COLOUR_CHUNK_SIZES = {"cICP": 4, "mDCV": 24, "cLLI": 8, "gAMA": 4, "cHRM": 32}
_BAND_SAMPLES = 2 ** 17


def check_size(height: int, width: int) -> None:
  if min(height, width) < 1:
    raise errors.Error(f"an image of {width}x{height} has no pixels")
  if height * width > MAX_PIXELS or max(height, width) > MAX_SIDE:
    raise errors.Error(
        f"{width}x{height} is over the limit of {MAX_PIXELS // 10 ** 6} "
        f"megapixels and {MAX_SIDE} pixels a side; split or shrink the image")


def check_metadata_size(size: int) -> None:
  if size > MAX_METADATA_BYTES:
    raise errors.Error(f"the metadata is over the limit of {MAX_METADATA_BYTES >> 20} MiB; "
                       "remove it from the file")


def bands(pixels: np.ndarray) -> Iterator[slice]:
  """Runs of the rows of `[height, ...]`, so short that work on one takes little memory."""
  rows = max(_BAND_SAMPLES // pixels[0].size, 1)
  return (slice(top, top + rows) for top in range(0, len(pixels), rows))


def resolution(dpi: Any) -> tuple[float, float] | None:
  """What a file gives as dots per inch, if that is a pair that any format can hold."""
  try:
    across, down = map(float, dpi)
  except (TypeError, ValueError, ZeroDivisionError):
    return None
  return (across, down) if 0 < across < 1e8 and 0 < down < 1e8 else None


@dataclasses.dataclass(frozen=True)
class Metadata:
  """What a file says about its picture that does not change its look.

  Attributes:
    exif: A TIFF structure, without JPEG's "Exif" in front.
    xmp: An XML packet.
    dpi: Dots per inch, across and down.
  """

  exif: bytes = b""
  xmp: bytes = b""
  dpi: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class Picture:
  """Pixels and their colour space.

  Attributes:
    pixels: uint8 `[height, width, channels]`: gray, gray and alpha, RGB or RGBA. For lossless
      coding it may be uint16.
    colour: "iCCP" to an ICC profile, and the names in `COLOUR_CHUNK_SIZES` to the contents
      of those PNG chunks. Empty means sRGB.
    palette: uint8 `[colours, 4]`: the RGBA palette of the file, in its order, if it had one.
    metadata: Empty if it is not to be kept.
    orientation: The EXIF orientation by which the file's pixels were turned.
  """

  pixels: np.ndarray
  colour: Mapping[str, bytes] = dataclasses.field(default_factory=dict)
  palette: np.ndarray | None = None
  metadata: Metadata = dataclasses.field(default_factory=Metadata)
  orientation: int = 1

  @classmethod
  def from_array(cls, image: Any) -> "Picture":
    """Checks and wraps a user's uint8 or uint16 `[height, width]` or `[height, width, 1 to 4]`."""
    if isinstance(image, str | bytes):
      raise errors.Error("the image must be an array of pixels, not a file or "
                         "its name; use numpy.asarray(PIL.Image.open(path))")
    if getattr(image, "mode", "RGB") not in ("L", "LA", "RGB", "RGBA", "I;16", "I;16L", "I;16B"):
      raise errors.Error("the Pillow image is not gray or RGB; call its "
                         "convert('RGB') or convert('RGBA') first")
    pixels = np.asarray(image)
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
      raise errors.Error(f"the image has dtype {pixels.dtype}, not uint8; scale "
                         "it to 0..255, round it and cast it")
    if pixels.ndim == 2:
      pixels = pixels[..., None]
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4:
      raise errors.Error(
          f"the image has shape {np.shape(image)}; give one image as (height, "
          "width) or (height, width, channels), with 1 to 4 channels last")
    check_size(*pixels.shape[:2])
    return cls(pixels.astype(f"u{pixels.itemsize}", copy=False))

  def to_8_bits(self) -> "Picture":
    """The picture rounded to uint8, or itself if it is that."""
    if self.pixels.dtype == np.uint8:
      return self
    rounded = ((np.arange(2 ** 16) + 128) // 257).astype(np.uint8)
    return dataclasses.replace(self, pixels=rounded[self.pixels])

  def to_array(self) -> np.ndarray:
    return self.pixels[..., 0] if self.pixels.shape[2] == 1 else self.pixels

  @property
  def size(self) -> tuple[int, int]:
    return self.pixels.shape[0], self.pixels.shape[1]

  @property
  def is_gray(self) -> bool:
    return self.pixels.shape[2] < 3

  @property
  def is_gray_as_rgb(self) -> bool:
    """Whether it has three colour channels, and they are equal."""
    return not self.is_gray and all(
        np.array_equal(self.pixels[..., 0], self.pixels[..., other]) for other in (1, 2))

  @property
  def alpha(self) -> np.ndarray | None:
    return self.pixels[..., -1] if self.pixels.shape[2] in (2, 4) else None

  @property
  def rgb(self) -> np.ndarray:
    return self.pixels[..., [0, 0, 0]] if self.is_gray else self.pixels[..., :3]

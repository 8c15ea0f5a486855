"""Brings samples of more than 8 bits to 8, at the brightness that they stand for."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference.images import opening, source

WIDE_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")
REDUCED = source.REDUCED
_Tag = ExifTags.Base
# How Pillow unpacks 16-bit colour: it takes the high byte, by this byte order.
_COLOUR_LAYOUT = re.compile(r"(RGB[AX]?|LA);16([BLN])")
# Samples that stay below this many bits are probably a sensor's, unscaled.
_SUSPECT_BITS = 14
# Floats that are mostly above this cannot have 1 for white.
_SUSPECT_FLOAT = 8


def _tags(image: Image.Image) -> Mapping[int, Any]:
  return getattr(image, "tag_v2", {})


def is_deep(image: Image.Image) -> bool:
  """Pillow opens 16-bit colour as "RGB": only its decoder's arguments tell, before loading."""
  if image.mode in WIDE_MODES:
    return True
  if image.format == "TIFF":
    return np.max(_tags(image).get(_Tag.BitsPerSample, 8)) > 8
  arguments = [tile[3] for tile in getattr(image, "tile", [])]
  if image.format == "PPM":
    return any(isinstance(a, tuple) and isinstance(a[-1], int) and a[-1] > 255
               for a in arguments)
  return any(";16B" in str(argument) for argument in arguments)


def colour_layout(image: Any) -> str | None:
  """Pillow's name for the samples of an image of 16-bit colour that is not loaded yet."""
  match = _COLOUR_LAYOUT.search(str(image.tile[0].args)) if image.tile else None
  return match[0] if match and image.format in ("PNG", "TIFF") else None


def colour_samples(image: Image.Image, data: bytes, layout: str) -> np.ndarray:
  """All 16 bits of a loaded image, for which its file is decoded again."""
  high = np.asarray(image).astype(np.uint16)
  if layout.startswith("LA"):
    return high[..., [0, 3]] << 8 | _unpacked(data, layout, "RGBA")[..., [1, 3]]
  order = sys.byteorder[0].upper() if layout.endswith("N") else layout[-1]
  return high << 8 | _unpacked(data, layout, layout[:-1] + "LB"[order == "L"])


def _unpacked(data: bytes, layout: str, other: str) -> np.ndarray:
  image: Any = opening.header(data)
  image.tile = [tile._replace(args=other if tile.args == layout else (other, *tile.args[1:]))
                for tile in image.tile]
  opening.load(image)
  return np.asarray(image)


def reduce_colour(image: Image.Image, data: bytes, layout: str, info: Mapping[Any, Any],
                  losses: list[str]) -> Image.Image:
  """Pillow's high bytes do, unless the samples leave most of their range unused."""
  pixels = np.array(image)
  if layout.startswith("LA"):
    pixels = pixels[..., [0, 3]]
  colours = slice(1 if pixels.shape[2] == 2 else 3)
  if pixels[..., colours].max() < 128:
    samples = colour_samples(image, data, layout)
    white = _white(int(samples[..., colours].max()), 16, info, losses)
    if white < 2 ** 16 - 1:
      # Alpha may have the same few bits, or all.
      scaled = slice(None) if samples.max() <= white else colours
      pixels[..., scaled] = np.rint(samples[..., scaled] * np.float32(255 / white))
  return Image.fromarray(pixels)


def reduce_gray(image: Image.Image, info: Mapping[Any, Any], losses: list[str]) -> Image.Image:
  """Takes an image of one of the `WIDE_MODES`."""
  values, tags = np.asarray(image), _tags(image)
  bits = int(np.max(tags.get(_Tag.BitsPerSample, 16)))
  if image.mode == "I" and bits == 32 and np.max(tags.get(_Tag.SampleFormat, 1)) == 1:
    values = values.view(np.uint32)  # Pillow takes them for signed.
  info = {"significant_bits": int(np.max(tags.get(_Tag.MaxSampleValue, 0))).bit_length(), **info}
  black, white = span(values, info, losses, min(bits, 16))
  shades = (np.nan_to_num(values.astype(np.float32)).clip(black, white) - black) / (white - black)
  if info.get("white_is_zero") or tags.get(_Tag.PhotometricInterpretation) == 0:
    shades = 1 - shades
  return Image.fromarray(np.rint(shades * 255).astype(np.uint8))


def span(values: np.ndarray, info: Mapping[Any, Any], losses: list[str],
         bits: int = 16) -> tuple[float, float]:
  """The values that stand for black and for white."""
  if values.dtype.kind == "f":
    return 0, _float_white(values, losses)
  limits = np.iinfo(values.dtype)
  lowest, highest = min(int(values.min()), 0), int(values.max())
  if values.itemsize == 1:
    if lowest < 0:
      losses.append("-128 is taken for black and 127 for white")
    return (-128, 127) if lowest < 0 else (0, 255)
  if lowest == 0 and highest > limits.max >> 8 > 2 ** 16:
    return 0, limits.max
  white = max(highest, _white(highest, bits, info, losses))
  if lowest < 0 or white >= 2 ** 16:
    losses.append(f"{lowest} is taken for black and {white} for white")
  return lowest, white


def _white(highest: int, bits: int, info: Mapping[Any, Any], losses: list[str]) -> int:
  """The value that stands for white among samples of `bits` bits, none over `highest`."""
  declared = info.get("significant_bits", 0)
  # By the standards such samples are stretched to the full range, but cameras leave that out.
  if 0 < declared < bits and highest < 2 ** declared:
    losses.append(f"the samples are scaled from the {declared} bits that the file declares")
    return 2 ** declared - 1
  if bits == 16 and 0 < highest < 2 ** _SUSPECT_BITS and not info.get("may_be_dark"):
    losses.append(
        f"the samples use only {highest.bit_length()} of their 16 bits and the file does not "
        "declare that, so the picture is dark and loses most of its levels; scale them to 65535")
  return 2 ** bits - 1


def _float_white(values: np.ndarray, losses: list[str]) -> float:
  white, lit = 1., values[(values > 0) & np.isfinite(values)]
  if lit.size and np.median(lit) > _SUSPECT_FLOAT:
    white = 255. if np.percentile(lit, 99) < 256 else float(lit.max())
    losses.append(f"the values are far above 1, so {white:g} is taken for white")
  if not np.all((values >= 0) & (values <= white)):
    losses.append(f"values outside 0 to {white:g} are clipped")
  return white

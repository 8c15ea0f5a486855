"""What the module of each image format returns, and the warnings and helpers that they share."""

import dataclasses
import importlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors


class Severe(str):
  """A warning of a loss for which a file is refused, unless the user allows it.

  A plain string is a loss for which only lossless coding refuses it.
  """


class Notice(str):
  """A warning for which no file is refused, since its pixels and attachments are whole."""


MORE_FRAMES = Severe("only the first frame is kept")
NO_ALPHA = Severe("the transparency is left out")
# These change the samples and not the look, so only lossless coding tells of them.
CONVERTED = "the colours are converted to sRGB"
UNBLENDED = "the premultiplied alpha is divided out"
MORE_CHANNELS = "channels that are neither colour nor transparency are left out"
NO_END = Notice("the file's end is missing, but its pixels are whole")
REDUCED = "the depth is reduced to 8 bits"
BAD_PROFILE = "the colour profile is damaged and is left out"
UNCHECKED = "is unchecked; look at the result before you delete the original"
VIDEO = "the video in this motion photo is left out"
GAIN_MAP = "the HDR gain map is left out, so highlights are as on an ordinary screen"
DEPTH_MAP = "the depth map is left out"
_MOVIE = re.compile(rb"\0\0\0.ftyp|MotionPhoto_Data", re.DOTALL)
_MOTION = re.compile(rb"""(?:MicroVideo|MotionPhoto)\s*(?:=\s*["']|>)\s*1""")
_GAIN = re.compile(rb"hdrgm:Version|HDRGainMapVersion|urn:iso:std:iso:ts:21496")
_DEPTH = re.compile(rb"""Semantic\s*(?:=\s*["']|>)Depth|depthData:|DepthMap_""")
# Cameras end ordinary photos with a few notes of their own.
_MOST_NOTES = 1024


def trailer_losses(trailer: bytes, xmp: bytes) -> list[str]:
  """A warning for each thing in the bytes after an image's end, such as a motion photo's video.

  `xmp` is the image's XMP packet.
  """
  trailer, lines = trailer.strip(b"\0\xff"), []
  if trailer and (_MOTION.search(xmp) or _MOVIE.search(bytes(3) + trailer)):
    lines.append(VIDEO)
  if trailer and (_GAIN.search(xmp) or _GAIN.search(trailer)):
    lines.append(GAIN_MAP)
  if trailer and (_DEPTH.search(xmp) or _DEPTH.search(trailer)):
    lines.append(DEPTH_MAP)
  if len(trailer) > _MOST_NOTES and not lines:
    lines.append(f"{len(trailer):,} bytes after the picture's end are left out")
  return lines


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
  """The name and contents of each box in HEIF, JP2 or JPEG XL data. The last may be cut short."""
  place = 0
  while place + 8 <= len(data):
    size, start = int.from_bytes(data[place:place + 4], "big"), place + 8
    if size == 1:
      size, start = int.from_bytes(data[start:start + 8], "big"), start + 8
    end = place + size if size else len(data)
    if end < start:
      return
    yield data[place + 4:place + 8], data[start:end]
    place = end


def box(name: bytes, body: bytes) -> bytes:
  return (8 + len(body)).to_bytes(4, "big") + name + body


def first_boxes(data: bytes) -> dict[bytes, bytes]:
  """The contents of the first box of each name."""
  return dict(reversed(list(boxes(data))))


@dataclasses.dataclass(frozen=True)
class Samples:
  """Pixels at the file's own depth.

  Attributes:
    values: `[height, width, channels]` of any type of number. Alpha, if any, is the channel
      after those of `mode`.
    mode: "L", "RGB", "CMYK" or "LAB", whose a and b are unsigned.
    matte: The colour, from 0 to 1, with which the file blended what is not opaque.
  """

  values: np.ndarray
  mode: str
  matte: float | tuple[float, ...] | None = None


@dataclasses.dataclass
class Source:
  """An image file whose headers are parsed, and whose pixels are not decoded yet.

  Attributes:
    data: The file as Pillow is to see it, without the metadata for which it would refuse it.
    info: The metadata, under the keys of Pillow's `info` and these: "aspect" (pixels per unit,
      across and down), "colour_chunks" (as `Picture.colour`), "implied_profile" (used if there is
      no other), "significant_bits", "may_be_dark" (low samples need no warning), "white_is_zero",
      "texts" (for `xmp_packets.with_texts`), "lost_metadata" (names what cannot be kept).
    losses: A warning for each thing that is left out.
    size: Height and width, if `read` is set.
    read: Decodes the file in Pillow's place. It may add to `info` and `losses`.
    read_deep: For lossless coding, decodes all the bits of a file that Pillow reduces to 8.
    check_whole: Raises an `Error` for missing pixels that Pillow would fill in.
    mend: Corrects the image that Pillow has loaded.
    crop: The part to show, before it is oriented, as left, top, right and bottom.
    orientation: From 1 to 8 as in EXIF, where the format overrules EXIF and XMP.
    is_upright: Whether the decoder applies that orientation itself.
  """

  data: bytes
  info: dict[str, Any] = dataclasses.field(default_factory=dict)
  losses: list[str] = dataclasses.field(default_factory=list)
  size: tuple[int, int] = (0, 0)
  read: Callable[[], Samples] | None = None
  read_deep: Callable[[], Samples] | None = None
  check_whole: Callable[[], None] = lambda: None
  mend: Callable[[Image.Image], Image.Image | Samples] = lambda image: image
  crop: tuple[int, int, int, int] | None = None
  orientation: int | None = None
  is_upright: bool = False


def unchecked(what: str) -> str:
  """The warning for a variant that is read, but that no test covers."""
  return Notice(f"the reading of {what} {UNCHECKED}")


def unsupported(what: str) -> errors.Error:
  """The error for a file that is whole, but of a variant that cannot be read."""
  return errors.Error(f"{what} cannot be read; export the picture as PNG")


def library(kind: str, name: str) -> Any:
  """Imports the module that files of `kind` need, or raises an `Error` that says how to get it."""
  try:
    return importlib.import_module(name)
  except ImportError as error:
    wanted = ".[formats]" if name in ("pillow_heif", "rawpy") else "."
    raise errors.Error(f"this is a {kind} file, which needs {name.partition('.')[0]}; run: "
                       f"pip install '{wanted}' in the checkout") from error


def full_range(values: np.ndarray, bits: int, dtype: type) -> np.ndarray:
  """Scales unsigned samples of `bits` bits to the whole range of the integer type `dtype`."""
  scale = np.iinfo(dtype).max / (2 ** bits - 1)
  return (values if scale == 1 else np.rint(values * np.float32(scale))).astype(dtype, copy=False)
